# Betatron phase from lock-in electronics while shakers drive the beam, as Helms and Hoffstaetter measured it.
# The two planes show the two forms of reading. All names and numbers are made up.
format: 1
prefix: "LOCKIN:"
state_dir: state/lockin
geometries:
  arc: {preset: cesr-arc}
inputs:
  button_order: paper
  rate: 10
  lockin_rate: 5
  noise: 2
  signals: ["$(NAME):DC1", "$(NAME):DC2", "$(NAME):DC3", "$(NAME):DC4"]  # the closed orbit
  lockin:
    noise: 0.3
    phase_unit: degrees
    x:
      amplitude: ["$(NAME):H:AMP1", "$(NAME):H:AMP2", "$(NAME):H:AMP3", "$(NAME):H:AMP4"]
      phase: ["$(NAME):H:PHASE1", "$(NAME):H:PHASE2", "$(NAME):H:PHASE3", "$(NAME):H:PHASE4"]
    y:
      i: ["$(NAME):V:I1", "$(NAME):V:I2", "$(NAME):V:I3", "$(NAME):V:I4"]
      q: ["$(NAME):V:Q1", "$(NAME):V:Q2", "$(NAME):V:Q3", "$(NAME):V:Q4"]
optics:
  tune_x: 0.556
  tune_y: 0.637
  shaker_x: SHAKER:H:FREQ
  shaker_y: SHAKER:V:FREQ
  revolution_frequency: 390130  # Hz, as the shakers' PVs are
bpms:
  - {name: BPM01, geometry: arc, s: 7.7}
  - {name: BPM02, geometry: arc, s: 15.4}
  - {name: BPM03, geometry: arc, s: 23.1, offset: [0.12, -0.05]}
  - {name: BPM04, geometry: arc, s: 30.8}
  - {name: BPM05, geometry: arc, s: 38.5, roll: 0.02}
  - {name: BPM06, geometry: arc, s: 46.2}
  - {name: BPM07, geometry: arc, s: 53.9}
  - {name: BPM08, geometry: arc, s: 61.6, turn_offset: 1}
  - {name: BPM09, geometry: arc, s: 69.3}
  - {name: BPM10, geometry: arc, s: 77.0}
  - {name: BPM11, geometry: arc, s: 84.7}
  - {name: BPM12, geometry: arc, s: 92.4}

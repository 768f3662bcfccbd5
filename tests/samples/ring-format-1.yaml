# Frozen: every later release must read this file as it is.
format: 1
prefix: "RING:"
mode: linear
invalid_value: hold
state_dir: settings
gains: ring-format-1-gains.yaml
pva: false
writers:
  - {addresses: [10.0.1.0/24, 127.0.0.1], users: [operator]}
geometries:
  arc: {preset: cesr-arc}
  round:
    chamber: {shape: circle, radius: 12}
    buttons: {angle: 45, width: 6}
    kx: 8.6
    ky: 8.5
inputs:
  button_order: ABCD
  rate: 10
  sync: timestamp
  tolerance: 1e-2
  deadline: 0.06
  stale_after: 0.45
  noise: 9
  turns_noise: 20
  turns_rate: 2
  lockin_rate: 5
  pedestals: [1, 2, 3, 4]
  signals: ["$(NAME):A", "$(NAME):B", "$(NAME):C", "$(NAME):D"]
  turns: ["{$(NAME)}TBT:A", "{$(NAME)}TBT:B", "{$(NAME)}TBT:C", "{$(NAME)}TBT:D"]
  lockin:
    phase_unit: degrees
    noise: 0.5
    x:
      amplitude: ["$(NAME):AX1", "$(NAME):AX2", "$(NAME):AX3", "$(NAME):AX4"]
      phase: ["$(NAME):PX1", "$(NAME):PX2", "$(NAME):PX3", "$(NAME):PX4"]
    y:
      i: ["$(NAME):IY1", "$(NAME):IY2", "$(NAME):IY3", "$(NAME):IY4"]
      q: ["$(NAME):QY1", "$(NAME):QY2", "$(NAME):QY3", "$(NAME):QY4"]
limits: {saturation: 32767, min_sum: 500, poor_residual: 0.08, max_residual: 0.3}
optics:
  tune_x: 0.556
  tune_y: 0.637
  tune_window: 0.02
  method: buttons
  source: lockin
  phase_jitter: 0.001
  shaker_x: SHAKER:X
  shaker_y: SHAKER:Y
  revolution_frequency: 390130
bpms:
  - {name: 010, geometry: arc, s: 0.7, beta_x: 10, beta_y: 20, alpha_x: 1, alpha_y: -1, phase_x: 0.1, phase_y: 0.2}
  - {name: 1E3, geometry: round, s: 9.1, offset: [0.12, -0.05], roll: 0.002, turn_offset: -1, turns: null}
  - {name: NO, geometry: round, s: 12, button_order: paper, signals: [w.VAL, x, y, z]}
  - {name: "12:30", geometry: round, s: 15, inputs: {button_order: [-x+y, -x-y, +x-y, +x+y], noise: 3}}

# Two sectors of Sirius's BPMs (lnls-dig/afc-epics-ioc). The PVs are the driver's. Places, noise and tunes are made up.
format: 1
prefix: "SI-NLBPM:"
state_dir: state/sirius
unit: nm  # as PosX-Mon is
geometries:
  ring: {preset: sirius-ring, linear: diagonals}  # so that linear mode has the formula of PosX-Mon
inputs:
  button_order: ABCD
  rate: 10.07
  sync: latest  # each host stamps a reading as it processes it
  noise: 200
  signals: ["SI-$(NAME):AmplA-Mon", "SI-$(NAME):AmplB-Mon", "SI-$(NAME):AmplC-Mon", "SI-$(NAME):AmplD-Mon"]
  offsets: {x: "SI-$(NAME):PosXOffset-SP", y: "SI-$(NAME):PosYOffset-SP", unit: nm}
  turns_noise: 5000
  turns:
    - SI-$(NAME):GENAmplAData
    - SI-$(NAME):GENAmplBData
    - SI-$(NAME):GENAmplCData
    - SI-$(NAME):GENAmplDData
  # The same arrays also carry ADC, FOFB-rate and phase data. State 2 is TbT.
  turns_when: {pv: "SI-$(NAME):GENChannel-Sel", equals: 2}
  max_turns: 262144  # The arrays can hold 1,000,000.
  turns_rate: triggered
  turns_tolerance: 2  # They come as they are read out. Fire kicks over twice this far apart.
  turns_deadline: 5
optics: {tune_x: 0.11, tune_y: 0.17}
bpms:
  - {name: "01M2:DI-BPM", geometry: ring, s: 1.6}
  - {name: "01C1:DI-BPM-1", geometry: ring, s: 4.8}
  - {name: "01C1:DI-BPM-2", geometry: ring, s: 8.1}
  - {name: "01C2:DI-BPM", geometry: ring, s: 11.3}
  - {name: "01C3:DI-BPM-1", geometry: ring, s: 14.6}
  - {name: "01C3:DI-BPM-2", geometry: ring, s: 17.8}
  - {name: "01C4:DI-BPM", geometry: ring, s: 21.0}
  - {name: "02M1:DI-BPM", geometry: ring, s: 24.3}
  - {name: "02M2:DI-BPM", geometry: ring, s: 27.5}
  - {name: "02C1:DI-BPM-1", geometry: ring, s: 30.8}
  - {name: "02C1:DI-BPM-2", geometry: ring, s: 34.0}
  - {name: "02C2:DI-BPM", geometry: ring, s: 37.2}
  - {name: "02C3:DI-BPM-1", geometry: ring, s: 40.5}
  - {name: "02C3:DI-BPM-2", geometry: ring, s: 43.7}
  - {name: "02C4:DI-BPM", geometry: ring, s: 47.0}
  - {name: "03M1:DI-BPM", geometry: ring, s: 50.2}

# libera.yaml with the long buffer instead, which gives one shot for each put to TT:ARM on every unit.
# Keep TT:OFFSET_S the same on all of them: it moves the window, and nlbpm cannot see that.
format: 1
prefix: "SR-DI-NLBPM:"
state_dir: state/libera
geometries:
  arc: {preset: soleil}
inputs:
  button_order: ABCD
  rate: 10
  sync: latest  # each unit stamps its readings from a clock of its own
  noise: 500
  signals: ["$(NAME):SA:A", "$(NAME):SA:B", "$(NAME):SA:C", "$(NAME):SA:D"]
  # A Libera also subtracts BCD_X_S and GOLDEN_X_S. To match its SA:X, follow a calc record of all three.
  offsets: {x: "$(NAME):CF:BBA_X_S", y: "$(NAME):CF:BBA_Y_S", unit: mm}
  enable: "$(NAME):CF:ENABLED_S"
  turns_noise: 20000
  turns: ["$(NAME):TT:WFA", "$(NAME):TT:WFB", "$(NAME):TT:WFC", "$(NAME):TT:WFD"]
  turns_when: {pv: "$(NAME):TT:DECIMATION_S", equals: "1:1"}
  max_turns: 131072
  turns_rate: triggered
  turns_tolerance: 2  # A unit takes about 1 s over a whole window. Fire kicks over twice this far apart.
  turns_deadline: 5
optics: {tune_x: 0.21, tune_y: 0.36}
bpms:
  - {name: SR01C-DI-EBPM-01, geometry: arc, s: 3.1}
  - {name: SR01C-DI-EBPM-02, geometry: arc, s: 6.2}
  - {name: SR01C-DI-EBPM-03, geometry: arc, s: 9.3}
  - {name: SR01C-DI-EBPM-04, geometry: arc, s: 12.4}
  - {name: SR01C-DI-EBPM-05, geometry: arc, s: 15.5}
  - {name: SR01C-DI-EBPM-06, geometry: arc, s: 18.6}
  - {name: SR01C-DI-EBPM-07, geometry: arc, s: 21.7}
  - {name: SR02C-DI-EBPM-01, geometry: arc, s: 26.5}
  - {name: SR02C-DI-EBPM-02, geometry: arc, s: 29.6}
  - {name: SR02C-DI-EBPM-03, geometry: arc, s: 32.7}
  - {name: SR02C-DI-EBPM-04, geometry: arc, s: 35.8}
  - {name: SR02C-DI-EBPM-05, geometry: arc, s: 38.9}
  - {name: SR02C-DI-EBPM-06, geometry: arc, s: 42.0}
  - {name: SR02C-DI-EBPM-07, geometry: arc, s: 45.1}

# Two cells of Libera BPMs under Diamond's driver (Araneidae/libera), with the free-running buffer of 2,048 turns.
# The PVs are the driver's. The chamber, places, noise and tunes are made up.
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
  turns: ["$(NAME):FR:WFA", "$(NAME):FR:WFB", "$(NAME):FR:WFC", "$(NAME):FR:WFD"]
  turns_rate: 1  # that of the trigger which the units are given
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

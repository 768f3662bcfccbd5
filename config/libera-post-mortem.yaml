# The post-mortem buffer of the BPMs in libera.yaml. Run it beside that file: it has a prefix and settings of its own.
# With stored beam, put 1 to SR-DI-NLBPM-PM:ORBIT:REF:CAPTURE. After a loss, TBT:ORBIT:Q then shows where the beam went.
format: 1
prefix: "SR-DI-NLBPM-PM:"
state_dir: state/libera-post-mortem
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
  turns: ["$(NAME):PM:WFA", "$(NAME):PM:WFB", "$(NAME):PM:WFC", "$(NAME):PM:WFD"]
  turns_rate: triggered
  turns_tolerance: 2
  turns_deadline: 5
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

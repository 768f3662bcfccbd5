# Two cells with PV names in the style of Diamond's Libera driver. The chamber and all numbers are made up.
format: 1
prefix: "SR-DI-NLBPM:"
state_dir: state/libera
geometries:
  arc: {preset: soleil}
inputs:
  button_order: ABCD
  rate: 10
  sync: latest  # for units that do not stamp their readings from a common clock
  turns_rate: 1
  noise: 500
  turns_noise: 20000
  signals: ["$(NAME):SA:A", "$(NAME):SA:B", "$(NAME):SA:C", "$(NAME):SA:D"]
  turns: ["$(NAME):TT:WFA", "$(NAME):TT:WFB", "$(NAME):TT:WFC", "$(NAME):TT:WFD"]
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

# Two cells with PV names in the style of NSLS-II, scalars only. The chamber and all numbers are made up.
format: 1
prefix: "SR:NLBPM:"
state_dir: state/nsls2
geometries:
  arc:
    chamber: {shape: ellipse, width: 76, height: 25}
    buttons: {x: 8, width: 7}
inputs:
  button_order: ABCD
  rate: 10
  noise: 100
  signals: ["SR:$(NAME)Ampl:ASA-I", "SR:$(NAME)Ampl:BSA-I", "SR:$(NAME)Ampl:CSA-I", "SR:$(NAME)Ampl:DSA-I"]
bpms:  # Braces are ordinary characters in a PV name, but YAML needs them in quotes.
  - {name: "C01-BI{BPM:1}", geometry: arc, s: 3.8}
  - {name: "C01-BI{BPM:2}", geometry: arc, s: 7.6}
  - {name: "C01-BI{BPM:3}", geometry: arc, s: 11.4}
  - {name: "C01-BI{BPM:4}", geometry: arc, s: 15.2}
  - {name: "C01-BI{BPM:5}", geometry: arc, s: 19.0}
  - {name: "C01-BI{BPM:6}", geometry: arc, s: 22.8}
  - {name: "C02-BI{BPM:1}", geometry: arc, s: 30.2}
  - {name: "C02-BI{BPM:2}", geometry: arc, s: 34.0}
  - {name: "C02-BI{BPM:3}", geometry: arc, s: 37.8}
  - {name: "C02-BI{BPM:4}", geometry: arc, s: 41.6}
  - {name: "C02-BI{BPM:5}", geometry: arc, s: 45.4}
  - {name: "C02-BI{BPM:6}", geometry: arc, s: 49.2}

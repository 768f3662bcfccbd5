# Two cells of NSLS-II's zuBPMs (jamead/zubpm-ioc). The PVs are the driver's. The chamber, places, noise and tunes are made up.
format: 1
prefix: "SR:NLBPM:"
state_dir: state/nsls2
unit: um  # as Pos:X-I is
geometries:
  arc:
    chamber: {shape: ellipse, width: 76, height: 25}
    buttons: {x: 8, width: 7}
inputs:
  button_order: ABCD
  rate: 9.96  # The host stamps the readings as they come, so `sync: timestamp` needs the units on one timing event.
  noise: 100
  signals: ["SR:$(NAME)Ampl:ASA-I", "SR:$(NAME)Ampl:BSA-I", "SR:$(NAME)Ampl:CSA-I", "SR:$(NAME)Ampl:DSA-I"]
  # These are INVALID until they are first written, and their BPM is NO_SETTING until then.
  offsets: {x: "SR:$(NAME)Pos:BbaXOff-SP", y: "SR:$(NAME)Pos:BbaYOff-SP", unit: nm}
  turns:
    - SR:$(NAME)TBT:A:Buff-Wfm
    - SR:$(NAME)TBT:B:Buff-Wfm
    - SR:$(NAME)TBT:C:Buff-Wfm
    - SR:$(NAME)TBT:D:Buff-Wfm
  turns_scale: 512  # times the scalars' counts
  turns_noise: 1000000
  max_turns: 100000
  turns_rate: triggered
  turns_tolerance: 2  # They are stamped as they are read out. Fire kicks over twice this far apart.
  turns_deadline: 5
optics: {tune_x: 0.22, tune_y: 0.26}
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

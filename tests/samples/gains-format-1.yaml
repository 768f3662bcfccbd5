# Frozen: every later release must read this file as it is.
format: 1
gains:
  01W: [1.0, 0.981, 1.032, 1.007]
  "010": [1.02, 0.97, 1.0, 1.05]  # button C was replaced
  NO: [5.2, 4.9, 4.5, 5.3]
made:
  01W: {when: "2026-01-02T03:04:05Z", how: "coupling: 01W.s4p at 500 MHz; directions agree within 0.10%"}
  "010": {when: "2026-01-02T03:04:05Z", how: "beam: 1024 samples from kick.npz", errors: [0.00021, 0.0002, 0.0, 0.00017]}

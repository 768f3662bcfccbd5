# A ring like CESR, and the one that `nlbpm demo` runs. Its length, fractional tunes, noise and chambers follow
# CESR's; the PV names, places, optics and gains are made up. Written by `python -m nlbpm.demo.ring config`.
format: 1
prefix: "DEMO:"
state_dir: state/cesr
gains: cesr-gains.yaml
geometries:
  arc: {preset: cesr-arc}
  ip: {preset: cesr-ip}
inputs:
  button_order: paper
  rate: 10
  turns_rate: 2
  noise: 9
  signals: ["RAW:$(NAME):B1", "RAW:$(NAME):B2", "RAW:$(NAME):B3", "RAW:$(NAME):B4"]
  turns: ["RAW:$(NAME):TBT1", "RAW:$(NAME):TBT2", "RAW:$(NAME):TBT3", "RAW:$(NAME):TBT4"]
limits: {saturation: 65535}
optics: {tune_x: 10.556, tune_y: 9.637}
bpms:
  - {name: 00W, geometry: ip, s: 3.84, beta_x: 27.00, beta_y: 14.68, phase_x: 0.3314, phase_y: 0.3572}
  - {name: 01W, geometry: ip, s: 11.53, beta_x: 14.93, beta_y: 28.49, phase_x: 1.0515, phase_y: 0.9672}
  - {name: 02W, geometry: ip, s: 19.21, beta_x: 28.03, beta_y: 12.11, phase_x: 1.7138, phase_y: 1.5172}
  - {name: 03W, geometry: arc, s: 26.90, beta_x: 11.62, beta_y: 25.04, phase_x: 2.3200, phase_y: 2.1712}
  - {name: 04W, geometry: arc, s: 34.58, beta_x: 25.23, beta_y: 12.83, phase_x: 3.0406, phase_y: 2.7802}
  - {name: 05W, geometry: arc, s: 42.26, beta_x: 13.43, beta_y: 28.88, phase_x: 3.7018, phase_y: 3.3306}
  - {name: 06W, geometry: arc, s: 49.95, beta_x: 29.00, beta_y: 14.17, phase_x: 4.3085, phase_y: 3.9851}
  - {name: 07W, geometry: arc, s: 57.63, beta_x: 13.64, beta_y: 25.75, phase_x: 5.0297, phase_y: 4.5931}
  - {name: 08W, geometry: arc, s: 65.32, beta_x: 25.34, beta_y: 11.16, phase_x: 5.6897, phase_y: 5.1440}
  - {name: 09W, geometry: arc, s: 73.00, beta_x: 11.48, beta_y: 27.27, phase_x: 6.2971, phase_y: 5.7991}
  - {name: 10W, geometry: arc, s: 80.69, beta_x: 27.84, beta_y: 14.98, phase_x: 7.0187, phase_y: 6.4061}
  - {name: 11W, geometry: arc, s: 88.37, beta_x: 14.97, beta_y: 27.79, phase_x: 7.6777, phase_y: 6.9574}
  - {name: 12W, geometry: arc, s: 96.06, beta_x: 27.22, beta_y: 11.44, phase_x: 8.2857, phase_y: 7.6131}
  - {name: 13W, geometry: arc, s: 103.74, beta_x: 11.14, beta_y: 25.37, phase_x: 9.0078, phase_y: 8.2190}
  - {name: 14W, geometry: arc, s: 111.42, beta_x: 25.79, beta_y: 13.69, phase_x: 9.6657, phase_y: 8.7709}
  - {name: 15W, geometry: arc, s: 119.11, beta_x: 14.21, beta_y: 28.99, phase_x: 10.2743, phase_y: 9.4270}
  - {name: 16W, geometry: arc, s: 126.79, beta_x: 28.86, beta_y: 13.38, phase_x: 10.9969, phase_y: 10.0320}
  - {name: 17W, geometry: arc, s: 134.48, beta_x: 12.78, beta_y: 25.21, phase_x: 11.6536, phase_y: 10.5843}
  - {name: 18W, geometry: arc, s: 142.16, beta_x: 25.03, beta_y: 11.66, phase_x: 12.2629, phase_y: 11.2410}
  - {name: 19W, geometry: arc, s: 149.85, beta_x: 12.16, beta_y: 28.07, phase_x: 12.9859, phase_y: 11.8449}
  - {name: 20W, geometry: arc, s: 157.53, beta_x: 28.53, beta_y: 14.91, phase_x: 13.6416, phase_y: 12.3977}
  - {name: 21W, geometry: arc, s: 165.21, beta_x: 14.65, beta_y: 26.95, phase_x: 14.2515, phase_y: 13.0549}
  - {name: 22W, geometry: arc, s: 172.90, beta_x: 26.36, beta_y: 11.06, phase_x: 14.9750, phase_y: 13.6578}
  - {name: 23W, geometry: arc, s: 180.58, beta_x: 11.00, beta_y: 26.01, phase_x: 15.6295, phase_y: 14.2112}
  - {name: 24W, geometry: arc, s: 188.27, beta_x: 26.57, beta_y: 14.41, phase_x: 16.2401, phase_y: 14.8689}
  - {name: 25W, geometry: arc, s: 195.95, beta_x: 14.77, beta_y: 28.74, phase_x: 16.9640, phase_y: 15.4708}
  - {name: 26W, geometry: arc, s: 203.64, beta_x: 28.37, beta_y: 12.52, phase_x: 17.6175, phase_y: 16.0247}
  - {name: 27W, geometry: arc, s: 211.32, beta_x: 11.97, beta_y: 25.00, phase_x: 18.2287, phase_y: 16.6828}
  - {name: 28W, geometry: arc, s: 219.01, beta_x: 25.07, beta_y: 12.41, phase_x: 18.9531, phase_y: 17.2837}
  - {name: 29W, geometry: arc, s: 226.69, beta_x: 13.00, beta_y: 28.68, phase_x: 19.6054, phase_y: 17.8382}
  - {name: 30W, geometry: arc, s: 234.37, beta_x: 28.93, beta_y: 14.49, phase_x: 20.2174, phase_y: 18.4967}
  - {name: 31W, geometry: arc, s: 242.06, beta_x: 14.03, beta_y: 26.11, phase_x: 20.9421, phase_y: 19.0966}
  - {name: 32W, geometry: arc, s: 249.74, beta_x: 25.62, beta_y: 11.04, phase_x: 21.5934, phase_y: 19.6516}
  - {name: 33W, geometry: arc, s: 257.43, beta_x: 11.23, beta_y: 26.84, phase_x: 22.2060, phase_y: 20.3107}
  - {name: 34W, geometry: arc, s: 265.11, beta_x: 27.43, beta_y: 14.88, phase_x: 22.9311, phase_y: 20.9095}
  - {name: 35W, geometry: arc, s: 272.80, beta_x: 15.00, beta_y: 28.17, phase_x: 23.5813, phase_y: 21.4651}
  - {name: 36W, geometry: arc, s: 280.48, beta_x: 27.64, beta_y: 11.75, phase_x: 24.1947, phase_y: 22.1246}
  - {name: 37W, geometry: arc, s: 288.17, beta_x: 11.34, beta_y: 25.16, phase_x: 24.9202, phase_y: 22.7224}
  - {name: 38W, geometry: arc, s: 295.85, beta_x: 25.48, beta_y: 13.27, phase_x: 25.5692, phase_y: 23.2787}
  - {name: 39W, geometry: arc, s: 303.53, beta_x: 13.84, beta_y: 28.98, phase_x: 26.1834, phase_y: 23.9385}
  - {name: 40W, geometry: arc, s: 311.22, beta_x: 28.97, beta_y: 13.79, phase_x: 26.9092, phase_y: 24.5354}
  - {name: 41W, geometry: arc, s: 318.90, beta_x: 13.21, beta_y: 25.44, phase_x: 27.5572, phase_y: 25.0922}
  - {name: 42W, geometry: arc, s: 326.59, beta_x: 25.14, beta_y: 11.37, phase_x: 28.1720, phase_y: 25.7524}
  - {name: 43W, geometry: arc, s: 334.27, beta_x: 11.79, beta_y: 27.69, phase_x: 28.8982, phase_y: 26.3483}
  - {name: 44W, geometry: arc, s: 341.96, beta_x: 28.21, beta_y: 14.99, phase_x: 29.5451, phase_y: 26.9057}
  - {name: 45W, geometry: arc, s: 349.64, beta_x: 14.86, beta_y: 27.38, phase_x: 30.1607, phase_y: 27.5663}
  - {name: 46W, geometry: arc, s: 357.32, beta_x: 26.78, beta_y: 11.21, phase_x: 30.8872, phase_y: 28.1612}
  - {name: 47W, geometry: arc, s: 365.01, beta_x: 11.03, beta_y: 25.66, phase_x: 31.5330, phase_y: 28.7192}
  - {name: 48W, geometry: arc, s: 372.69, beta_x: 26.16, beta_y: 14.08, phase_x: 32.1494, phase_y: 29.3802}
  - {name: 49W, geometry: arc, s: 380.38, beta_x: 14.53, beta_y: 28.91, phase_x: 32.8762, phase_y: 29.9741}
  - {name: 49E, geometry: arc, s: 388.06, beta_x: 28.65, beta_y: 12.95, phase_x: 33.5209, phase_y: 30.5328}
  - {name: 48E, geometry: arc, s: 395.75, beta_x: 12.36, beta_y: 25.06, phase_x: 34.1382, phase_y: 31.1941}
  - {name: 47E, geometry: arc, s: 403.43, beta_x: 25.00, beta_y: 12.01, phase_x: 34.8651, phase_y: 31.7870}
  - {name: 46E, geometry: arc, s: 411.12, beta_x: 12.57, beta_y: 28.41, phase_x: 35.5089, phase_y: 32.3463}
  - {name: 45E, geometry: arc, s: 418.80, beta_x: 28.77, beta_y: 14.74, phase_x: 36.1269, phase_y: 33.0080}
  - {name: 44E, geometry: arc, s: 426.48, beta_x: 14.37, beta_y: 26.52, phase_x: 36.8541, phase_y: 33.5998}
  - {name: 43E, geometry: arc, s: 434.17, beta_x: 25.97, beta_y: 11.00, phase_x: 37.4968, phase_y: 34.1599}
  - {name: 42E, geometry: arc, s: 441.85, beta_x: 11.07, beta_y: 26.41, phase_x: 38.1156, phase_y: 34.8218}
  - {name: 41E, geometry: arc, s: 449.54, beta_x: 27.00, beta_y: 14.68, phase_x: 38.8431, phase_y: 35.4127}
  - {name: 40E, geometry: arc, s: 457.22, beta_x: 14.93, beta_y: 28.49, phase_x: 39.4847, phase_y: 35.9735}
  - {name: 39E, geometry: arc, s: 464.91, beta_x: 28.03, beta_y: 12.11, phase_x: 40.1044, phase_y: 36.6357}
  - {name: 38E, geometry: arc, s: 472.59, beta_x: 11.62, beta_y: 25.04, phase_x: 40.8320, phase_y: 37.2256}
  - {name: 37E, geometry: arc, s: 480.27, beta_x: 25.23, beta_y: 12.84, phase_x: 41.4726, phase_y: 37.7871}
  - {name: 36E, geometry: arc, s: 487.96, beta_x: 13.43, beta_y: 28.88, phase_x: 42.0931, phase_y: 38.4496}
  - {name: 35E, geometry: arc, s: 495.64, beta_x: 29.00, beta_y: 14.17, phase_x: 42.8210, phase_y: 39.0385}
  - {name: 34E, geometry: arc, s: 503.33, beta_x: 13.63, beta_y: 25.75, phase_x: 43.4605, phase_y: 39.6007}
  - {name: 33E, geometry: arc, s: 511.01, beta_x: 25.34, beta_y: 11.16, phase_x: 44.0819, phase_y: 40.2634}
  - {name: 32E, geometry: arc, s: 518.70, beta_x: 11.48, beta_y: 27.27, phase_x: 44.8099, phase_y: 40.8514}
  - {name: 31E, geometry: arc, s: 526.38, beta_x: 27.84, beta_y: 14.98, phase_x: 45.4484, phase_y: 41.4143}
  - {name: 30E, geometry: arc, s: 534.07, beta_x: 14.97, beta_y: 27.79, phase_x: 46.0707, phase_y: 42.0773}
  - {name: 29E, geometry: arc, s: 541.75, beta_x: 27.21, beta_y: 11.44, phase_x: 46.7989, phase_y: 42.6643}
  - {name: 28E, geometry: arc, s: 549.43, beta_x: 11.14, beta_y: 25.38, phase_x: 47.4363, phase_y: 43.2279}
  - {name: 27E, geometry: arc, s: 557.12, beta_x: 25.79, beta_y: 13.69, phase_x: 48.0594, phase_y: 43.8911}
  - {name: 26E, geometry: arc, s: 564.80, beta_x: 14.21, beta_y: 28.99, phase_x: 48.7878, phase_y: 44.4771}
  - {name: 25E, geometry: arc, s: 572.49, beta_x: 28.86, beta_y: 13.38, phase_x: 49.4242, phase_y: 45.0415}
  - {name: 24E, geometry: arc, s: 580.17, beta_x: 12.78, beta_y: 25.21, phase_x: 50.0482, phase_y: 45.7050}
  - {name: 23E, geometry: arc, s: 587.86, beta_x: 25.03, beta_y: 11.66, phase_x: 50.7767, phase_y: 46.2900}
  - {name: 22E, geometry: arc, s: 595.54, beta_x: 12.16, beta_y: 28.08, phase_x: 51.4121, phase_y: 46.8552}
  - {name: 21E, geometry: arc, s: 603.23, beta_x: 28.53, beta_y: 14.91, phase_x: 52.0370, phase_y: 47.5188}
  - {name: 20E, geometry: arc, s: 610.91, beta_x: 14.65, beta_y: 26.95, phase_x: 52.7656, phase_y: 48.1029}
  - {name: 19E, geometry: arc, s: 618.59, beta_x: 26.36, beta_y: 11.06, phase_x: 53.4000, phase_y: 48.6688}
  - {name: 18E, geometry: arc, s: 626.28, beta_x: 11.00, beta_y: 26.02, phase_x: 54.0259, phase_y: 49.3326}
  - {name: 17E, geometry: arc, s: 633.96, beta_x: 26.57, beta_y: 14.41, phase_x: 54.7545, phase_y: 49.9158}
  - {name: 16E, geometry: arc, s: 641.65, beta_x: 14.77, beta_y: 28.74, phase_x: 55.3879, phase_y: 50.4824}
  - {name: 15E, geometry: arc, s: 649.33, beta_x: 28.37, beta_y: 12.52, phase_x: 56.0147, phase_y: 51.1464}
  - {name: 14E, geometry: arc, s: 657.02, beta_x: 11.96, beta_y: 25.00, phase_x: 56.7434, phase_y: 51.7286}
  - {name: 13E, geometry: arc, s: 664.70, beta_x: 25.07, beta_y: 12.41, phase_x: 57.3758, phase_y: 52.2961}
  - {name: 12E, geometry: arc, s: 672.38, beta_x: 13.01, beta_y: 28.69, phase_x: 58.0035, phase_y: 52.9602}
  - {name: 11E, geometry: arc, s: 680.07, beta_x: 28.93, beta_y: 14.49, phase_x: 58.7323, phase_y: 53.5415}
  - {name: 10E, geometry: arc, s: 687.75, beta_x: 14.03, beta_y: 26.11, phase_x: 59.3638, phase_y: 54.1098}
  - {name: 09E, geometry: arc, s: 695.44, beta_x: 25.62, beta_y: 11.04, phase_x: 59.9924, phase_y: 54.7740}
  - {name: 08E, geometry: arc, s: 703.12, beta_x: 11.24, beta_y: 26.84, phase_x: 60.7212, phase_y: 55.3544}
  - {name: 07E, geometry: arc, s: 710.81, beta_x: 27.44, beta_y: 14.88, phase_x: 61.3517, phase_y: 55.9235}
  - {name: 06E, geometry: arc, s: 718.49, beta_x: 15.00, beta_y: 28.17, phase_x: 61.9812, phase_y: 56.5878}
  - {name: 05E, geometry: arc, s: 726.18, beta_x: 27.63, beta_y: 11.75, phase_x: 62.7100, phase_y: 57.1672}
  - {name: 04E, geometry: arc, s: 733.86, beta_x: 11.34, beta_y: 25.16, phase_x: 63.3396, phase_y: 57.7371}
  - {name: 03E, geometry: arc, s: 741.54, beta_x: 25.48, beta_y: 13.27, phase_x: 63.9701, phase_y: 58.4016}
  - {name: 02E, geometry: ip, s: 749.23, beta_x: 13.85, beta_y: 28.98, phase_x: 64.6989, phase_y: 58.9801}
  - {name: 01E, geometry: ip, s: 756.91, beta_x: 28.97, beta_y: 13.79, phase_x: 65.3275, phase_y: 59.5508}
  - {name: 00E, geometry: ip, s: 764.60, beta_x: 13.21, beta_y: 25.44, phase_x: 65.9590, phase_y: 60.2154}

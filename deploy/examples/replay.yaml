# Synthetic demand at two edges five hours apart, and three servers, the nearest the dearest.
# Written by `overlane generate replay`. Try `overlane replay replay.yaml --report replay.html`.
latency:
  lisbon: {london: 30, paris: 36, warsaw: 60}
  boston: {london: 70, paris: 80, warsaw: 105}
nodes:
- {name: lisbon, role: edge}
- {name: boston, role: edge}
- name: london
  capacity: {cpu: 6.8}
  cost: {per_hour: 20}
- name: paris
  capacity: {cpu: 6.8}
  cost: {per_hour: 8}
- name: warsaw
  capacity: {cpu: 6.8}
  cost: {per_hour: 5}
services:
- name: voice
  lane: {cpu: 0.1, request_mbps: 0.25, reply_mbps: 1}
  max_rtt_ms: 120
  max_blocking: 0.02
leases:
- between: [lisbon, london]
  capacity_mbps: 70
  cost_per_mbps_hour: 0.12
  step_mbps: 5
- between: [lisbon, paris]
  capacity_mbps: 70
  cost_per_mbps_hour: 0.1
  step_mbps: 5
- between: [lisbon, warsaw]
  capacity_mbps: 70
  cost_per_mbps_hour: 0.08
  step_mbps: 5
- between: [boston, london]
  capacity_mbps: 70
  cost_per_mbps_hour: 0.12
  step_mbps: 5
- between: [boston, paris]
  capacity_mbps: 70
  cost_per_mbps_hour: 0.1
  step_mbps: 5
- between: [boston, warsaw]
  capacity_mbps: 70
  cost_per_mbps_hour: 0.08
  step_mbps: 5
demand:
- service: voice
  ingress: lisbon
  holding_s: 300
  step_s: 1800
  arrivals: [240, 199, 191, 184, 156, 147, 133, 111, 95, 89, 80, 64, 57, 56, 46, 44, 51, 44, 54, 52, 65,
    82, 94, 97, 113, 132, 138, 169, 201, 184, 192, 232, 242, 280, 266, 278, 284, 279, 308, 280, 317, 298,
    301, 279, 266, 293, 263, 258, 231, 241, 201, 172, 170, 151, 116, 115, 107, 92, 75, 62, 60, 49, 51,
    45, 43, 46, 50, 57, 64, 75, 89, 105, 110, 125, 144, 165, 182, 177, 232, 219, 265, 239, 255, 275, 284,
    282, 308, 273, 316, 285, 312, 281, 259, 274, 285, 243, 230, 209, 189, 174, 153, 137, 132, 126, 104,
    91, 78, 64, 59, 51, 50, 48, 48, 48, 54, 56, 66, 76, 84, 96, 111, 129, 133, 181, 183, 198, 220, 227,
    249, 263, 278, 247, 302, 295, 307, 307, 304, 319, 288, 294, 275, 268, 287, 265, 232, 223, 195, 164,
    169, 145, 124, 103, 109, 91, 79, 64, 58, 55, 46, 46, 43, 48, 50, 59, 70, 87, 99, 109, 129, 148, 168,
    180, 432, 461, 249, 298, 276, 309, 289, 356, 320, 325, 344, 334, 329, 361, 354, 335, 319, 323, 289,
    273]
- service: voice
  ingress: boston
  holding_s: 300
  step_s: 1800
  arrivals: [311, 286, 287, 305, 289, 273, 276, 265, 247, 247, 237, 224, 185, 182, 165, 132, 126, 116,
    93, 90, 82, 62, 62, 61, 47, 45, 44, 41, 49, 61, 66, 79, 88, 101, 119, 124, 151, 167, 170, 181, 208,
    260, 263, 271, 264, 282, 284, 309, 305, 271, 312, 311, 285, 276, 286, 261, 260, 244, 223, 201, 219,
    174, 166, 146, 131, 107, 97, 83, 81, 64, 56, 54, 48, 48, 47, 48, 49, 63, 66, 73, 88, 101, 125, 147,
    146, 172, 174, 195, 206, 230, 251, 259, 263, 278, 276, 301, 292, 303, 314, 288, 315, 254, 270, 281,
    252, 231, 223, 230, 215, 168, 159, 143, 141, 115, 104, 89, 77, 65, 61, 52, 45, 45, 42, 48, 51, 55,
    60, 85, 88, 110, 111, 134, 161, 171, 175, 177, 198, 234, 252, 265, 269, 282, 296, 290, 304, 308, 286,
    311, 319, 322, 286, 268, 240, 254, 239, 205, 205, 177, 155, 148, 129, 113, 99, 86, 71, 74, 62, 49,
    49, 46, 45, 52, 55, 57, 70, 76, 99, 114, 132, 147, 169, 191, 228, 230, 244, 273, 295, 316, 331, 321,
    351, 331]
plan: {every_s: 600}
warm_up_h: 48

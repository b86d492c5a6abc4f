// The leases, with their use and price.

import { byId, update } from "./dom.js";
import { gauge, number, percent, table } from "./widgets.js";

const COLUMNS = [
  ["Between", (x) => x.between.join(" – "), "prose"],
  ["Mb/s", (x) => gauge(x.used_mbps, x.capacity_mbps)],
  ["Blocking", (x) => percent(x.blocking), "number"],
  ["Price", (x) => number(x.shadow_price), "number"],
  ["Earns/h", (x) => number(x.revenue_per_hour), "number"],
  ["Costs/h", (x) => number(x.cost_per_hour), "number"],
];

export function showLeases({ leases }) {
  update(byId("leases"), table(COLUMNS, leases, "No leases: every link is free and best effort."));
}

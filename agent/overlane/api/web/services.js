// The services, with their refusals. Nothing of `run` is shown, as it may hold secrets.

import { byId, html, span, update } from "./dom.js";
import { clock, ms, nothing, number, percent, table, total } from "./widgets.js";

const COLUMNS = [
  ["Service", (x) => [html("b", {}, x.name), span("faint", ` ${termsOf(x).join(", ")}`)], "prose"],
  ["Instances", instances, "number"],
  ["Lanes", (x) => number(total(x.lanes, "count")), "number"],
  ["Slowest", slowest, "number"],
  ["SLA", (x) => (x.max_rtt_ms ? ms(x.max_rtt_ms) : nothing()), "number"],
  ["Within SLA", withinSla, "number"],
  ["Refused", (x) => (x.refusals.length ? span("warn", number(total(x.refusals, "count"))) : "0"), "number"],
];

/** Its protocol, and whatever is not the default in how its lanes are carried. */
const termsOf = ({ protocol, recovery, affinity, lane }) =>
  [
    protocol === "both" ? "tcp+udp" : protocol,
    { dual: "dual paths", none: "no recovery" }[recovery],
    affinity === "client" && "affinity",
    lane.limit_mbps && `up to ${number(lane.limit_mbps)} Mb/s`,
  ].filter(Boolean);

function note(lock) {
  if (!lock) return "and what they refused";
  return `locked; change them at ${Object.keys(lock.agents).join(" or ") || "an agent with an operator's key"}`;
}

export function showServices({ services, lanes, refusals, sla, lock }) {
  byId("services-note").textContent = note(lock);
  const rows = services.map((service) => {
    const own = (items) => items.filter((item) => item.service === service.name);
    return { ...service, lanes: own(lanes), refusals: own(refusals), sla: own(sla) };
  });
  update(byId("services"), table(COLUMNS, rows, "No services yet. Declare some with `overlane apply FILE`.", problemLines));
}

function instances(service) {
  const each = Object.entries(service.instances).map(([node, { status, count }]) => `${node}: ${count || ""} ${status}`);
  return html("span", { title: each.join("\n") }, total(Object.values(service.instances), "count"));
}

function slowest({ lanes, max_rtt_ms }) {
  if (!lanes.length) return nothing();
  const worst = Math.max(...lanes.map((x) => x.p99_ms ?? x.rtt_ms));
  const style = total(lanes, "violating") ? "bad" : worst > max_rtt_ms ? "warn" : undefined;
  return html("span", { class: style, title: "The worst lane's 99th percentile" }, ms(worst));
}

function withinSla({ sla }) {
  if (!sla.length) return nothing();
  const share = total(sla, "within_s") / total(sla, "lane_s");
  return html("span", { class: share < 0.99 ? "bad" : undefined, title: "Of lanes' time, over five minutes" }, percent(share));
}

function problemLines(service) {
  const failures = Object.entries(service.instances).filter(([node, { error }]) => error && !(node in service.progress.errors));
  const lines = [
    ...rolloutLines(service.progress),
    ...failures.map(([node, { error }]) => html("p", { class: "bad" }, `On ${node}: ${error}`)),
    ...service.refusals.map(refusal),
  ];
  return lines.length ? lines : null;
}

function rolloutLines({ state, ready, total, errors, last_good }) {
  if (state === "done") return [];
  const counted = ["canary", "rolling", "partial"].includes(state) ? ` ${ready}/${total}` : "";
  const standIn = last_good ? "; the last good version is in force" : "";
  const causes = Object.entries(errors).map(([node, why]) => html("p", { class: "bad" }, `On ${node}: ${why}`));
  return [html("p", { class: causes.length ? "bad" : "faint" }, `Rollout: ${state}${counted}${standIn}`), ...causes];
}

function refusal({ count, cause, time, ingress, reasons }) {
  const title = [span("warn", `${number(count)} refused: ${cause}`), time > 0 && span("faint", ` · ${clock(time)} at ${ingress}`)];
  const why = Object.entries(reasons).map(([node, reason]) => html("p", {}, `${node}: ${reason}`));
  return why.length ? html("details", {}, html("summary", {}, title), why) : html("p", {}, title);
}

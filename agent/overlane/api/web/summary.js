// The figures at the top.

import { byId, html, span, update } from "./dom.js";
import { isHidden } from "./nodes.js";
import { ms, number, plural, total } from "./widgets.js";

const figure = (title, value, note) =>
  html("div", {}, html("dt", {}, title), html("dd", { class: "figure" }, number(value)), html("dd", { class: "faint" }, note));

const alarm = (count, what, otherwise) => (count ? span("bad", `${number(count)} ${what}`) : otherwise);

export function showSummary({ members, latency, down, lanes, services, refusals }) {
  const having = (...states) => members.filter((node) => states.includes(node.status)).length;
  const instances = services.flatMap((service) => Object.values(service.instances));
  const failed = instances.filter((instance) => instance.status === "failed").length;
  const relayed = total(lanes.filter((group) => group.path.length > 2), "count");
  const best = latency.detours.find((detour) => detour.link);
  const apart = { hidden: members.filter(isHidden).length, "on standby": members.filter((node) => node.standby).length };
  const nodesNote = Object.entries(apart).filter(([, count]) => count).map(([what, count]) => `${count} ${what}`).join(", ");
  update(
    byId("summary"),
    figure("Nodes", having("alive"), alarm(having("suspect", "dead"), "dead or suspect", nodesNote || "all alive")),
    figure("Links", latency.links.flat().filter(Boolean).length / 2, alarm(down.length, "down", "none down")),
    figure("Lanes", total(lanes, "count"), alarm(total(lanes, "violating"), "over SLA", `${number(relayed)} relayed`)),
    figure("Detours", latency.detours.length, best ? `the best saves ${ms(best.savedMs)}` : "none is faster"),
    figure("Services", services.length, alarm(failed, "failing", plural(total(instances, "count"), "instance"))),
    figure("Refused", total(refusals, "count"), "since agents started"),
  );
}

// The capacity plan: showing it, making a new one, and applying it.

import { get, post } from "./api.js";
import { byId, html, span, update } from "./dom.js";
import { clock, empty, number, pathText, percent, plural, sentence, table } from "./widgets.js";

const REFETCH_MS = 10000; // a plan can be large; under one id only its actions' statuses change
const STYLES = { done: "good", failed: "bad" };
const pathsText = (paths) => paths.map(pathText).join(", then ") || "no preference";
const SUBJECTS = {
  "resize-lease": (x) => `${x.between.join(" – ")}: ${number(x.from_mbps)} to ${number(x.to_mbps)} Mb/s`,
  "set-reward": (x) => `${x.service} × ${number(x.factor)}`,
  prestart: (x) => `${x.service} on ${x.node}`,
  steer: (x) => `${x.service} at ${x.ingress}: ${pathsText(x.paths)}`,
  "move-lane": (x) => `${x.service} from ${x.from} to ${x.to}`,
};
const OUTLOOK = [
  ["Outlook", (x) => x.when],
  ["Cost an hour", (x) => number(x.cost_per_hour), "number"],
  ["Blocking", (x) => percent(x.blocking), "number"],
  ["Servers with lanes", (x) => number(x.servers), "number"],
];
const ACTIONS = [
  ["Action", (x) => [html("b", {}, x.action), ` ${x.subject}`, x.count > 1 && ` (${x.count} lanes)`], "prose"],
  ["Why", (x) => [x.reason, html("p", { class: "faint" }, `Gain: ${x.gain}`)], "prose"],
  ["Status", (x) => span(`state ${STYLES[x.status] ?? "faint"}`, x.status)],
];

let plan = null;
let fetchedAt = 0;
let busy = false;
let reviewedId; // what the dialog showed, which a newer plan must not replace

const pending = () => plan?.actions.filter((action) => action.status !== "done") ?? [];

export async function refreshPlan(summary) {
  if (busy) return;
  if (!summary) plan = null;
  else if (summary.id !== plan?.id || Date.now() > fetchedAt + REFETCH_MS) setPlan(await get("plan"));
  draw();
}

/** What plans have left in force, which outlasts the plan that said so. */
export function showSteering(ingress, steering) {
  const columns = [[`Steered at ${ingress}`, (x) => html("b", {}, x.service)], ["Tries first", (x) => pathsText(x.paths), "prose"]];
  byId("steering").hidden = !steering.length;
  update(byId("steering"), table(columns, steering, ""));
}

function setPlan(latest) {
  [plan, fetchedAt] = [latest, Date.now()];
}

function draw() {
  byId("plan-now").setAttribute("aria-disabled", busy); // `disabled` would drop the keyboard's focus
  byId("plan-apply").disabled = busy || !pending().length;
  const notes = [plan?.trigger === "surprise" && ", as demand jumped", plan?.settings?.apply === "auto" && "; plans apply themselves"];
  update(byId("plan-about"), plan && `${plan.id}, by ${plan.planner} at ${clock(plan.time)}`, notes);
  if (!plan) return update(byId("plan"), empty("No plan yet. One is made every few minutes, or now if you ask."));
  const outlook = ["today", "proposed"].filter((when) => plan[when]).map((when) => ({ when, ...plan[when] }));
  const warn = (text) => html("p", { class: "warn" }, text);
  update(
    byId("plan"),
    plan.thin && warn(`This plan rests on little demand, seen over ${Math.round(plan.history_s)} s.`),
    plan.silent?.length > 0 && warn(`No answer came from ${plan.silent.join(", ")}.`),
    outlook.length > 0 && table(OUTLOOK, outlook),
    actionTable(plan.actions),
    html("details", {}, html("summary", {}, "What was solved"), solverNotes().map((x) => html("p", {}, sentence(x)))),
  );
}

const solverNotes = () => [
  ...Object.entries(plan.results).map(([kind, x]) => `${kind}: ${x.status}. ${x.reason ?? ""}`),
  ...Object.entries(plan.skipped ?? {}).map(([kind, why]) => `${kind}: skipped. ${why}`),
  ...(plan.notes ?? []),
];

/** Identical moves share one row, with their number. */
function actionTable(actions) {
  const rows = new Map();
  for (const action of actions) {
    const subject = SUBJECTS[action.action]?.(action) ?? action.node ?? "";
    const key = JSON.stringify([action.action, subject, action.reason, action.status, action.error]);
    rows.set(key, { ...action, subject, count: (rows.get(key)?.count ?? 0) + 1 });
  }
  return table(ACTIONS, [...rows.values()], "Nothing needs to change.", (x) => x.error && span("bad", x.error));
}

async function runRequest(progressText, request, outcome) {
  if (busy) return;
  const showOutcome = (style, text) => update(byId("plan-outcome"), text && span(style, sentence(text)));
  busy = true;
  showOutcome("faint", progressText);
  draw();
  try {
    setPlan(await request());
    showOutcome(...outcome());
  } catch (error) {
    showOutcome("bad", error.status === 409 ? `Refused. ${error.message}` : error.message);
  }
  busy = false;
  draw();
}

byId("plan-now").addEventListener("click", () => runRequest("Planning…", () => post("plan"), () => []));
byId("plan-apply").addEventListener("click", () => {
  reviewedId = plan.id;
  update(byId("confirm-title"), `Apply ${plural(pending().length, "action")} to the live overlay?`);
  update(byId("confirm-actions"), actionTable(pending()));
  byId("confirm").showModal();
});
byId("confirm-no").addEventListener("click", () => byId("confirm").close());
byId("confirm-yes").addEventListener("click", () => {
  byId("confirm").close();
  runRequest("Applying…", () => post("plan/apply", { id: reviewedId }), () =>
    pending().length ? ["bad", `${plural(pending().length, "action")} failed.`] : ["good", `Plan ${plan.id} is applied.`]);
});

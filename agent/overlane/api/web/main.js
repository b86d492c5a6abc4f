// Signing in, and keeping every panel fresh.

import { ApiError, get, pause, takeTokenFromAddress, token } from "./api.js";
import { byId } from "./dom.js";
import { followEvents } from "./events.js";
import { showHeat } from "./heat.js";
import { Latency } from "./latency.js";
import { showLeases } from "./leases.js";
import { showMap } from "./map.js";
import { showNodes } from "./nodes.js";
import { refreshPlan, showSteering } from "./plan.js";
import { showRooms } from "./rooms.js";
import { showServices } from "./services.js";
import { showSummary } from "./summary.js";
import { clock } from "./widgets.js";

const REFRESH_MS = 2000;
const MS_PER_LINK = 1; // links grow with the square of the nodes, so a large overlay is polled less
const ROUTES = ["members", "links", "services", "leases", "rooms", "steering", "overview"];
const REJECTIONS = {
  401: "The agent did not accept that token.",
  403: "That is a client token, which may only use lanes. This page needs the operator token.",
};

const main = document.querySelector("main");
let session = new AbortController();
let refreshedAt = 0;

function start(rejection = "") {
  session.abort();
  session = new AbortController();
  const signedIn = Boolean(token.get());
  main.hidden = true;
  refreshedAt = 0;
  byId("sign-in").hidden = signedIn;
  byId("sign-out").hidden = !signedIn;
  byId("sign-in-error").textContent = rejection;
  byId("agent").textContent = byId("token").value = "";
  showConnection(signedIn ? "Connecting" : "", "faint");
  if (signedIn) poll(session.signal);
  else byId("token").focus();
}

function signOut(rejection) {
  token.forget();
  start(rejection);
}

async function poll(signal) {
  while (!signal.aborted) {
    let wait = REFRESH_MS;
    try {
      if (!document.hidden || !refreshedAt) wait = Math.max(wait, await refresh(signal));
    } catch (error) {
      if (signal.aborted) return;
      if (error.status in REJECTIONS) return signOut(REJECTIONS[error.status]);
      if (!(error instanceof ApiError)) console.error(error);
      const since = refreshedAt ? ` What you see is from ${clock(refreshedAt)}.` : "";
      showConnection("Offline", "bad", `${error.message} Trying again.${since}`);
    }
    await pause(wait);
  }
}

async function refresh(signal) {
  const status = await get("status"); // alone, so that a wrong token is tried once
  const [members, links, services, leases, rooms, steering, overview] = await Promise.all(ROUTES.map(get));
  const lock = status.locked ? await get("lock") : null;
  signal.throwIfAborted();
  const latency = new Latency(members, links, overview.down);
  const overlay = { status, members, services, leases, rooms, lock, latency, ...overview };
  if (!refreshedAt) followEvents(signal);
  refreshedAt = Date.now() / 1000;
  main.hidden = false;
  document.title = `${status.name} · Overlane`;
  byId("agent").textContent = `seen from ${status.name} · version ${status.version}${status.locked ? " · locked" : ""}`;
  for (const show of [showSummary, showHeat, showMap, showNodes, showServices, showLeases, showRooms]) show(overlay);
  showSteering(status.name, steering);
  await refreshPlan(status.plan);
  signal.throwIfAborted();
  showConnection("Live", "good");
  return links.length * MS_PER_LINK;
}

function showConnection(word, style, problem = "") {
  Object.assign(byId("connection"), { textContent: word, className: `state ${style}` });
  if (byId("problem").textContent !== problem) byId("problem").textContent = problem;
  byId("problem").hidden = !problem;
  main.classList.toggle("stale", Boolean(problem));
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(byId("token").value);
  start();
});
byId("sign-out").addEventListener("click", () => signOut());
addEventListener("hashchange", () => takeTokenFromAddress() && start());
takeTokenFromAddress();
start();

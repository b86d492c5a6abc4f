// The rooms of the whole overlay, the fullest first.

import { byId, html, span, update } from "./dom.js";
import { matches, number, plural, table } from "./widgets.js";

const MAX_ROWS = 200; // all are drawn again at each refresh; the filter finds the others

const filter = byId("rooms-filter");
let rooms = [];

const COLUMNS = [
  ["Room", (x) => html("b", {}, x.room), "prose short"],
  ["Service", (x) => x.service],
  ["Host", (x) => [x.node, span("faint", ` instance ${x.instance}`)]],
  ["Lanes", (x) => (x.lanes ? number(x.lanes) : span("faint", "ending")), "number"],
  ["Ingresses", (x) => x.ingresses.join(", "), "prose"],
];

export function showRooms(overlay) {
  rooms = [...overlay.rooms].sort((a, b) => b.lanes - a.lanes);
  draw();
}

function draw() {
  const found = rooms.filter((x) => matches(filter, [x.room, x.service, x.node, ...x.ingresses]));
  const cut = found.length > MAX_ROWS ? `the fullest ${MAX_ROWS} of ` : "";
  byId("rooms-note").textContent = rooms.length ? cut + plural(found.length, "room") : "";
  const none = rooms.length ? "No room matches." : "No rooms. Open one with `overlane connect SERVICE --room ROOM`.";
  update(byId("rooms"), table(COLUMNS, found.slice(0, MAX_ROWS), none));
}

filter.addEventListener("input", draw);

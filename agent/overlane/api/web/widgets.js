// Figures, tables and gauges, as every panel shows them.

import { html, span, svg } from "./dom.js";

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const SMALL = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const TINY = 1e-4; // the price of an idle lease can have twenty leading zeros

export const number = (x) => (x && Math.abs(x) < TINY ? x.toExponential(1) : (Math.abs(x) >= 100 ? WHOLE : SMALL).format(x));
export const ms = (x) => `${x < 10 ? x.toFixed(1) : WHOLE.format(x)} ms`;
export const percent = (share) => `${number(Math.round(share * 1000) / 10)}%`;
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const pathText = (path) => path.join(" › ");
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
export const total = (items, key) => items.reduce((sum, item) => sum + item[key], 0);
export const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const WAYS = {
  self: "this agent",
  lan: "LAN",
  dial_back: "dial-back",
  punched: "punched",
  tunnel: "TCP tunnel",
  udp_only: "UDP only",
  none: "no path",
};
export const wayText = (way) => WAYS[way] ?? way;
export const nothing = () => span("faint", "–");

/** The agent's sentences put commands between backticks. */
export const sentence = (text) =>
  text.split("`").map((part, index) => (index % 2 ? html("code", {}, part) : part));

export const empty = (text) => html("p", { class: "empty" }, sentence(text));

/** A column is [title, cell(item), class]. `aside(item)` may add a full-width line under a row. */
export function table(columns, items, whenEmpty, aside = () => null) {
  if (!items.length) return empty(whenEmpty);
  const head = columns.map(([title, , style]) => html("th", { class: style, scope: "col" }, title));
  const rows = items.map((item) => {
    const cells = columns.map(([, cell, style]) => html("td", { class: style }, cell(item)));
    const more = aside(item);
    const under = more && html("td", { class: "prose", colspan: columns.length }, more);
    return [html("tr", {}, cells), under && html("tr", { class: "aside" }, under)];
  });
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, rows));
}

/** A limit left out is no limit, and has no bar. */
export function gauge(used, limit) {
  if (limit === null || limit === undefined) return html("div", { class: "gauge" }, number(used));
  const share = limit ? Math.min(1, used / limit) : Number(used > 0);
  const style = share >= 0.95 ? "bad" : share >= 0.8 ? "warn" : undefined;
  const bar = svg("rect", { width: `${share * 100}%`, height: "100%" });
  const text = [number(used), span("faint", ` / ${number(limit)}`)];
  return html("div", { class: "gauge" }, text, svg("svg", { class: style, "aria-hidden": true }, bar));
}

export function matches(filter, words) {
  const text = words.join(" ").toLowerCase();
  return filter.value.toLowerCase().split(/\s+/).every((word) => text.includes(word));
}

// Painting the heat map. A canvas, because 100 nodes are 10,000 cells.

import { shorten } from "./widgets.js";

const LINE_PX = 12;
const MAX_HEIGHT_PX = 400;

export function gridOf(count, width) {
  const [left, top] = [74, 60];
  const w = Math.min(56, (width - left - 30) / count);
  const h = Math.min(w, 28, MAX_HEIGHT_PX / count);
  return { left, top, w, h, width: left + w * count + 30, height: top + h * count };
}

export function paintHeat(canvas, grid, { order, pairAt, mostMs, cursor }) {
  const pen = sized(canvas, grid);
  const style = getComputedStyle(canvas);
  const colour = (name) => style.getPropertyValue(`--${name}`).trim();
  const theme = Object.fromEntries(["near", "far", "ink", "panel", "faint", "bad", "mark"].map((x) => [x, colour(x)]));
  const shade = ramp(theme.near, theme.far);
  const { left, top, w, h } = grid;
  const gap = h > 8 ? 1 : 0;
  pen.font = `11px ${style.fontFamily}`;
  pen.textBaseline = "middle";
  pen.textAlign = "center";
  order.forEach((_, row) => order.forEach((_, column) => {
    if (row === column) return;
    const { link, down, wins, savedMs } = pairAt(row, column);
    const [x, y, share] = [left + column * w, top + row * h, link ? link.rtt_ms / mostMs : 0];
    const roomy = link ? w >= 26 && h >= 16 : h >= 10;
    pen.fillStyle = link ? shade(share) : down && !roomy ? theme.bad : theme.panel;
    pen.fillRect(x, y, gap ? w - gap : Math.ceil(w), gap ? h - gap : Math.ceil(h));
    if (wins && (link || roomy)) {
      const gain = link ? savedMs / link.rtt_ms : 0;
      pen.fillStyle = theme.mark;
      corner(pen, x + w - gap, y, gap ? h * (0.3 + 0.4 * gain) : h);
    }
    if (!roomy) return;
    pen.fillStyle = down ? theme.bad : share > 0.58 ? theme.panel : theme.ink;
    pen.fillText(link ? link.rtt_ms.toFixed(mostMs < 10 ? 1 : 0) : down ? "×" : "·", x + w / 2, y + h / 2);
  }));
  pen.fillStyle = theme.faint;
  paintNames(pen, grid, order);
  if (!cursor) return;
  pen.strokeStyle = theme.ink;
  pen.lineWidth = 2;
  pen.strokeRect(left + cursor[1] * w - 0.5, top + cursor[0] * h - 0.5, w, h);
}

function sized(canvas, { width, height }) {
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

function ramp(from, to) {
  const [a, b] = [from, to].map((hex) => hex.match(/\w\w/g).map((pair) => parseInt(pair, 16)));
  return (share) => `rgb(${a.map((value, i) => Math.round(value + (b[i] - value) * share))})`;
}

function corner(pen, x, y, size) {
  pen.beginPath();
  pen.moveTo(x - size, y);
  pen.lineTo(x, y);
  pen.lineTo(x, y + size);
  pen.fill();
}

/** As many names as fit; the tooltip has the rest. */
function paintNames(pen, { left, top, w, h }, order) {
  order.forEach((name, i) => {
    const text = shorten(name, 11);
    pen.textAlign = "right";
    if (i % Math.ceil(LINE_PX / h) === 0) pen.fillText(text, left - 6, top + (i + 0.5) * h, left - 6);
    if (i % Math.ceil((1.4 * LINE_PX) / w)) return;
    pen.save();
    pen.translate(left + (i + 0.5) * w, top - 6);
    pen.rotate(-Math.PI / 3.6);
    pen.textAlign = "left";
    pen.fillText(text, 0, 0, top + 4);
    pen.restore();
  });
}

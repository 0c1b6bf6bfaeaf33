// Names beside points. Each is tied to its point by a line, and keeps clear of other names and other points.

import { add } from "./dom.js";
import { INK, widest } from "./draw.js";

const HEIGHT = 11;
const DISTANCES = [9, 16, 26, 38, 52];
const DIRECTIONS = [
  [1, 0],
  [-1, 0],
  [0.7, -0.7],
  [-0.7, -0.7],
  [0.7, 0.7],
  [-0.7, 0.7],
  [0, -1],
  [0, 1],
];

// The pixels of a plot that something covers.
export function coverage({ right, bottom }) {
  const [width, height] = [Math.ceil(right) + 12, Math.ceil(bottom) + 12];
  const pixels = new Uint8Array(width * height);
  const place = (x, y) => Math.round(y) * width + Math.round(x);
  const rowsOf = ({ left, right, top, bottom }) => {
    const rows = [];
    for (let y = top; y <= bottom; y++) rows.push([place(left, y), place(right, y) + 1]);
    return rows;
  };
  return {
    hasPoint: (x, y) => pixels[place(x, y)] === 1,
    addPoint: (x, y) => {
      pixels[place(x, y)] = 1;
    },
    hasAny: (box) => rowsOf(box).some(([start, stop]) => pixels.subarray(start, stop).includes(1)),
    addAll: (box) => {
      for (const [start, stop] of rowsOf(box)) pixels.fill(1, start, stop);
    },
  };
}

const grown = ({ left, right, top, bottom }, by) => ({
  left: left - by,
  right: right + by,
  top: Math.max(top - by, 0),
  bottom: bottom + by,
});

// The places that a name could take, the nearest first: its box, and the pixels of its line.
function* placesAround({ x, y }, width) {
  for (const distance of DISTANCES) {
    for (const [across, down] of DIRECTIONS) {
      const [endX, endY] = [x + across * distance, y + down * distance];
      const left = endX - (width * (1 - Math.sign(across))) / 2 + Math.sign(across);
      const top = endY - (HEIGHT * (across ? 1 : 1 - down)) / 2;
      const line = Array.from({ length: distance - 2 }, (_, i) => [x + across * (i + 3), y + down * (i + 3)]);
      yield { left, right: left + width, top, bottom: top + HEIGHT, line };
    }
  }
}

// The first points choose first. One that finds no free place goes without a name, unless it `isNeeded`.
export function namePoints(axes, points, dots) {
  const names = coverage(axes);
  const isInside = (box) =>
    box.left >= axes.left && box.right <= axes.right && box.top >= 0 && box.bottom <= axes.bottom;
  const isCrossed = (line) => line.slice(3).some(([x, y]) => names.hasPoint(x, y));
  const isFree = (box) => isInside(box) && !names.hasAny(box) && !isCrossed(box.line);
  // A line that ran through another named point would seem to start there.
  for (const { x, y } of points) names.addAll(grown({ left: x, right: x, top: y, bottom: y }, 3));
  for (const point of points) {
    const places = [...placesAround(point, widest([point.name]))].filter(isFree);
    const box = places.find((place) => !dots.hasAny(grown(place, 5))) ?? (point.isNeeded && places[0]);
    if (!box) continue;
    names.addAll(grown(box, 2));
    for (const [x, y] of box.line) names.addPoint(x, y);
    const [x2, y2] = box.line.at(-1);
    const label = add(axes.svg, "g", { class: "name" });
    add(label, "line", { x1: point.x, y1: point.y, x2, y2, stroke: INK, "stroke-width": 0.6 });
    const backing = { x: box.left - 1, y: box.top, width: box.right - box.left + 2, height: HEIGHT + 1 };
    if (dots.hasAny(box)) add(label, "rect", { ...backing, rx: 2, fill: "#fff", opacity: 0.9 });
    add(label, "text", { x: box.left, y: box.bottom - 1.5, class: "strong" }, point.name);
  }
}

// The page of the samples before any test.

import { extent, range } from "./arrays.js";
import { DATA } from "./data.js";
import { add, figure, hint } from "./dom.js";
import { offerDownloads } from "./download.js";
import {
  aboutSample,
  canvas,
  cell,
  color,
  diverging,
  frame,
  GREY,
  legend,
  legendOf,
  marker,
  padded,
  widest,
} from "./draw.js";
import { brief, percent, shorten } from "./format.js";
import { coverage, namePoints } from "./labels.js";
import { sampleBars } from "./sample-figures.js";
import { start, state } from "./state.js";

const EVERYONE = { name: "", levels: [], codes: DATA.samples.map(() => 0) };
const hue = () => DATA.columns.find(({ name }) => name === state.colour) ?? EVERYONE;
const fillOf = (sample) => color(hue().codes[sample], hue().levels.length);
const described = (sample) => [DATA.samples[sample], ...aboutSample(DATA.columns, sample)].join("\n");

function principalComponents(box) {
  const { samples, scores, shares } = DATA.pca;
  const chosen = [state.across, state.up].map((number) => number - 1);
  const [across, up] = chosen.map((i) => scores[i]);
  const [xLabel, yLabel] = chosen.map((i) => `PC${i + 1}, ${percent(shares[i])} of the variance`);
  const axes = frame(box, { height: 380, x: padded(extent(across), 0.1), y: padded(extent(up), 0.1), xLabel, yLabel });
  const dots = coverage(axes);
  const points = samples.map((sample, i) => {
    const [x, y] = [axes.x(across[i]), axes.y(up[i])];
    hint(marker(axes.svg, x, y, fillOf(sample)), described(sample));
    dots.addPoint(x, y);
    return { x, y, name: shorten(DATA.samples[sample], 20), reach: Math.hypot(across[i], up[i]) };
  });
  const outermostFirst = points.sort((a, b) => b.reach - a.reach);
  if (state.names === "shown") namePoints(axes, outermostFirst, dots);
  legendOf(box, hue());
}

function distances(box) {
  const { samples, values } = DATA.distances;
  const isRoomy = Math.min(box.clientWidth - 130, 720) / samples.length >= 9;
  const names = isRoomy ? samples.map((sample) => shorten(DATA.samples[sample], 20)) : [];
  const margin = widest(names) + 16;
  const side = Math.min(Math.min(box.clientWidth - margin, 720) / samples.length, 30);
  const svg = canvas(box, margin + side * samples.length);
  const apart = values.flatMap((row, i) => row.slice(0, i));
  const [near, far] = extent(apart, []);
  const shade = (distance) => diverging(-(far - distance) / (far - near || 1));
  samples.forEach((sample, i) => {
    const at = margin + i * side;
    hint(cell(svg, margin - 10, at, 8, side, fillOf(sample)), described(sample));
    hint(cell(svg, at, margin - 10, side, 8, fillOf(sample)), described(sample));
    values[i].forEach((distance, j) => {
      const square = cell(svg, margin + j * side, at, side, side, i === j ? GREY : shade(distance));
      hint(square, `${DATA.samples[sample]} and ${DATA.samples[samples[j]]}: ${brief(distance)}`);
    });
    if (!isRoomy) return;
    add(svg, "text", { x: margin - 13, y: at + side / 2 + 4, "text-anchor": "end" }, names[i]);
    add(svg, "text", { transform: `translate(${at + side / 2 + 4} ${margin - 13}) rotate(-90)` }, names[i]);
  });
  legend(
    box,
    [near, (near + far) / 2, far].map((distance) => [brief(distance), shade(distance)]),
    "distance",
  );
  legendOf(box, hue());
}

function measure(box, values) {
  const order = range(values.length).sort((a, b) => hue().codes[a] - hue().codes[b] || a - b);
  const study = {
    group: { levels: hue().levels, codes: order.map((sample) => hue().codes[sample]) },
    samples: order.map((sample) => DATA.samples[sample]),
    n_samples: order.length,
  };
  sampleBars(
    box,
    study,
    order.map((sample) => values[sample]),
    "",
  );
  legendOf(box, hue());
}

function showPage() {
  figure("pca", true, principalComponents);
  figure("distances", true, distances);
  for (const [name, values] of Object.entries(DATA.quality)) figure(name, true, (box) => measure(box, values));
}

offerDownloads();
start(showPage);

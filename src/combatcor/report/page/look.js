// The page of the samples before any test. Every figure follows the controls, and is drawn anew when one changes.

const EVERYONE = { name: "", levels: [], codes: DATA.samples.map(() => 0) };
const hue = () => DATA.columns[byId("colour").value] ?? EVERYONE;
const fillOf = (sample) => color(hue().codes[sample], hue().levels.length);
const described = (sample) =>
  [DATA.samples[sample], ...DATA.columns.map((own) => `${own.name}: ${own.levels[own.codes[sample]]}`)].join("\n");

// Put each name at the first corner of its point that is free. The outermost choose first, and the rest go without.
function namePoints(svg, points, bounds) {
  const taken = points.map(({ x, y }) => [x - 4, y - 4, x + 4, y + 4]);
  const overlaps = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];
  const inside = (box) => box[0] >= bounds.left && box[2] <= bounds.right && box[1] >= 0 && box[3] <= bounds.bottom;
  for (const { x, y, name } of [...points].sort((a, b) => b.reach - a.reach)) {
    const width = widest([name]);
    const places = [-5.5, -16, 5, -27, 16].flatMap((dy) => [[x + 6, y + dy], [x - 6 - width, y + dy]]);
    const boxes = places.map(([left, top]) => [left, top, left + width, top + 11]);
    const box = boxes.find((own) => inside(own) && !taken.some((other) => overlaps(own, other)));
    if (!box) continue;
    taken.push(box);
    add(svg, "line", { x1: x, y1: y, x2: box[0] > x ? box[0] : box[2], y2: box[1] + 5.5, stroke: GREY });
    add(svg, "text", { x: box[0], y: box[1] + 9.5, class: "strong" }, name);
  }
}

function principalComponents(box) {
  const { samples, scores, shares } = DATA.pca;
  const chosen = ["across", "up"].map((id) => Number(byId(id).value));
  const [across, up] = chosen.map((i) => scores[i]);
  const [xLabel, yLabel] = chosen.map((i) => `PC${i + 1}, ${percent(shares[i])} of the variance`);
  const axes = frame(box, { height: 380, x: padded(extent(across), 0.1), y: padded(extent(up), 0.1), xLabel, yLabel });
  const points = samples.map((sample, i) => ({
    x: axes.x(across[i]),
    y: axes.y(up[i]),
    reach: Math.hypot(across[i], up[i]),
    name: shorten(DATA.samples[sample], 20),
  }));
  if (byId("names").value) namePoints(axes.svg, points, axes);
  samples.forEach((sample, i) => hint(marker(axes.svg, points[i].x, points[i].y, fillOf(sample)), described(sample)));
  legend(box, swatches(hue()), hue().name);
}

function distances(box) {
  const { samples, values } = DATA.distances;
  const roomy = Math.min(box.clientWidth - 130, 720) / samples.length >= 9;
  const names = roomy ? samples.map((sample) => shorten(DATA.samples[sample], 20)) : [];
  const margin = widest(names) + 16;
  const side = Math.min(Math.min(box.clientWidth - margin, 720) / samples.length, 30);
  const svg = canvas(box, margin + side * samples.length);
  const apart = values.flatMap((row, i) => row.slice(0, i));
  const [near, far] = extent(apart, apart[0]);
  const shade = (distance) => diverging(-(far - distance) / (far - near || 1));
  const rect = (x, y, width, height, fill) => add(svg, "rect", { x, y, width, height, fill, "shape-rendering": "crispEdges" });
  samples.forEach((sample, i) => {
    const at = margin + i * side;
    hint(rect(margin - 10, at, 8, side, fillOf(sample)), described(sample));
    hint(rect(at, margin - 10, side, 8, fillOf(sample)), described(sample));
    values[i].forEach((distance, j) => {
      const cell = rect(margin + j * side, at, side, side, i === j ? GREY : shade(distance));
      hint(cell, `${DATA.samples[sample]} and ${DATA.samples[samples[j]]}: ${brief(distance)}`);
    });
    if (!roomy) return;
    add(svg, "text", { x: margin - 13, y: at + side / 2 + 4, "text-anchor": "end" }, names[i]);
    add(svg, "text", { transform: `translate(${at + side / 2 + 4} ${margin - 13}) rotate(-90)` }, names[i]);
  });
  legend(box, [near, (near + far) / 2, far].map((distance) => [brief(distance), shade(distance)]), "distance");
  legend(box, swatches(hue()), hue().name);
}

function measure(box, values) {
  const order = range(values.length).sort((a, b) => hue().codes[a] - hue().codes[b] || a - b);
  const study = {
    group: { levels: hue().levels, codes: order.map((sample) => hue().codes[sample]) },
    samples: order.map((sample) => DATA.samples[sample]),
    n_samples: order.length,
  };
  sampleBars(box, study, order.map((sample) => values[sample]), "");
  legend(box, swatches(hue()), hue().name);
}

function drawAll() {
  figure("pca", true, principalComponents);
  figure("distances", true, distances);
  for (const [name, values] of Object.entries(DATA.quality)) figure(name, true, (box) => measure(box, values));
}

for (const event of ["change", "resize", "pageshow"]) window.addEventListener(event, drawAll);
drawAll();

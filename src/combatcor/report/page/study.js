// The sections on a comparison's study: its samples, the correction and the diagnosis.

import { errorRates, histogram, sigma, zeta } from "./diagnosis-figures.js";
import { add, byId, emptied, figure } from "./dom.js";
import { color, legend, legendOf } from "./draw.js";
import { joined } from "./format.js";
import { design, pca, sampleBars, varianceShares } from "./sample-figures.js";

const QUALITY = { variance: "relative variance", library_size: "counts", n_cells: "cells" };

function showSamples(study) {
  const { levels } = study.group;
  const sizes = study.design.map((row) => row.reduce((a, b) => a + b));
  const entries = levels.map((level, code) => [`${level} (n = ${sizes[code]})`, color(code, levels.length)]);
  figure("design", study.batch, (box) => design(box, study));
  for (const [name, label] of Object.entries(QUALITY)) {
    figure(name, study.quality[name], (box) => {
      sampleBars(box, study, study.quality[name], label, { named: name === "variance" ? study.outliers : [] });
      if (levels.length <= 16) legend(box, entries);
    });
  }
}

function describeCorrection({ missing, removed, subject, pca: stages }) {
  if (missing) return missing.replaceAll("`", "");
  if (!removed.length) return "No batches or subjects were named, so nothing was removed.";
  const lines = subject ? ` Lines join the samples of one ${subject.name}.` : "";
  if (stages.length < 2)
    return `Without the effects of ${joined(removed)}, the samples lie much as they do here.${lines}`;
  const only = subject ? ` The effect of ${subject.name} is removed for that plot only.` : "";
  return `The second plot shows the samples without the effects of ${joined(removed)}.${lines}${only}`;
}

function showCorrection(study) {
  byId("removed").textContent = describeCorrection(study);
  const facts = emptied(byId("facts"));
  for (const fact of study.facts) add(facts, "li", {}, fact);
  byId("shares").parentElement.classList.toggle("wide", study.pca?.length !== 1);
  figure("before", study.pca?.[0], (box) => pca(box, study, study.pca[0]));
  figure("after", study.pca?.[1], (box) => pca(box, study, study.pca[1]));
  figure("shares", study.shares, (box) => varianceShares(box, study.shares));
  figure("hidden", study.hidden.length, (box) => {
    study.hidden.forEach((values, i) => {
      sampleBars(box, study, values, `factor ${i + 1}`, { height: 100, median: false });
    });
    legendOf(box, study.group);
  });
}

// A diagnosis is text where there is none.
function showDiagnosis(comparison) {
  const { study } = comparison;
  const { diagnosis } = study;
  const advice = diagnosis.zeta ? `The advice of Li et al. (2023): ${diagnosis.zeta.paper}` : "";
  const reason = diagnosis.reason ? `${diagnosis.reason} ${diagnosis.balance} ${advice}` : diagnosis;
  byId("reason").textContent = reason.replaceAll("`", "");
  figure("rates", diagnosis.methods, (box) => errorRates(box, diagnosis.methods));
  figure("histogram", comparison.tested, (box) => histogram(box, comparison));
  figure("sigma", diagnosis.sigma, (box) => sigma(box, diagnosis.sigma, study));
  figure("zeta", diagnosis.zeta, (box) => zeta(box, diagnosis.zeta));
}

export function showStudy(comparison) {
  showSamples(comparison.study);
  showCorrection(comparison.study);
  showDiagnosis(comparison);
}

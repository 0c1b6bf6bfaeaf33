// The report of a test of numbers of cells, with no test of genes.

import { showAbundance } from "./abundance.js";
import { offerDownloads } from "./download.js";
import { start } from "./state.js";

offerDownloads();
start(showAbundance);

// Turns the running totals in each status into rates, and keeps every source's last minute of them.

export const WINDOW_S = 60;
const AVERAGE_OVER = 3; // statuses; with fewer, one frame more or less would make the rate jump
const GAP_S = 5;

const bySource = new Map();

/** Adds a status. A restart or a gap starts the averaging anew. */
export function addCounts({ clock_s: at, sources, broker }) {
  for (const name of bySource.keys()) if (!sources.some((each) => each.name === name)) bySource.delete(name);
  for (const source of sources) {
    const series = bySource.get(source.name) ?? { counts: [], rates: [] };
    bySource.set(source.name, series);
    const last = series.counts.at(-1);
    const hasRestarted = last && (at < last.at || source.bytes < last.bytes);
    if (hasRestarted || at - last?.at > GAP_S) {
      series.counts = [];
      series.rates.push({ at }); // breaks the charts' lines
    } else if (at - last?.at < 0.5) {
      continue; // choosing a source brings a status early, too soon for a rate
    }
    const [first] = series.counts;
    series.counts = [...series.counts, { ...source, at }].slice(-AVERAGE_OVER);
    series.rates = series.rates.filter((rates) => rates.at <= at && rates.at >= at - WINDOW_S);
    if (!first) continue;
    const perSecond = (name) => (source[name] - first[name]) / (at - first.at);
    const isFresh = broker.connected && source.latency_s !== null && source.latency_s !== first.latency_s;
    series.rates.push({
      at,
      frames: perSecond("frames"),
      megabits: (8 * perSecond("bytes")) / 1e6,
      losses: perSecond("losses"),
      faults: perSecond("faults"),
      latencyMs: isFresh ? 1000 * source.latency_s : undefined,
    });
  }
}

/** Returns a source's rates, oldest first. An entry with only its time `at` marks a gap. */
export const ratesOf = (name) => bySource.get(name)?.rates ?? [];

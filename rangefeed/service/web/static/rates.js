// Makes rates of every source's counts, and keeps the last minute of them.

export const WINDOW_S = 60;
const AVERAGE_OVER = 3; // reports, or a whole frame more or less would make the rate jump
const GAP_S = 5;

const bySource = new Map();

export function addCounts({ clock_s: at, sources, broker }) {
  for (const name of bySource.keys()) if (!sources.some((each) => each.name === name)) bySource.delete(name);
  for (const source of sources) {
    const series = bySource.get(source.name) ?? { counts: [], rates: [] };
    bySource.set(source.name, series);
    const last = series.counts.at(-1);
    const hasRestarted = last && (at < last.at || source.bytes < last.bytes);
    if (hasRestarted || at - last?.at > GAP_S) {
      series.counts = [];
      series.rates.push({ at }); // breaks the line
    } else if (at - last?.at < 0.5) {
      continue; // choosing a source brings a report early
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

export const ratesOf = (name) => bySource.get(name)?.rates ?? [];

// The table under a trend, and the same values as a file.

/** @import { Series, TimeSpan } from "./trend-series.js" */

import { el } from "./dom.js";
import { dateTime } from "./format.js";
import { button, download, muted, table } from "./parts.js";
import { extentOf, numberText } from "./trend-series.js";

/**
 * @param {Series[]} allSeries
 * @param {TimeSpan} span
 * @param {number | null} cursor
 * @param {(series: Series) => void} remove
 */
export function legend(allSeries, span, cursor, remove) {
  const columns = {
    Tag: "",
    [cursor === null ? "Latest" : dateTime(cursor)]: "right reading strong",
    "Lowest to highest": "right muted wide-only",
    "": "right",
  };
  const rows = allSeries.map((series, index) => {
    const periods = series.periodsIn(span);
    const period = cursor === null ? periods.at(-1) : series.periodAt(cursor);
    const last = period?.last ?? null;
    const latest = last === null ? null : { low: last, high: last };
    const underCursor = extentOf(period ? [period] : []);
    return [
      nameCell(series, index),
      period ? rangeText(series, cursor === null ? latest : underCursor) : "–",
      rangeText(series, extentOf(periods)),
      button("✕", () => remove(series), { "aria-label": `Remove ${series.name}` }),
    ];
  });
  return table(columns, rows);
}

/**
 * @param {Series} series
 * @param {number} index
 */
function nameCell({ name, tag, problem }, index) {
  const isLive = tag && !tag.history;
  return [
    el("span", { class: `swatch series-${index}` }),
    name,
    problem && el("small", { class: "bad" }, problem),
    isLive && muted(" (no history, so live only)"),
  ];
}

/**
 * @param {Series} series
 * @param {{low: number, high: number} | null} extent
 */
function rangeText(series, extent) {
  if (!extent) return "no Good value";
  const ends = new Set([series.spelt(extent.low), series.spelt(extent.high)]);
  return `${[...ends].join(" to ")} ${series.tag?.unit ?? ""}`.trim();
}

/**
 * Save a line for each period of each tag.
 * @param {Series[]} allSeries
 * @param {TimeSpan} span
 */
export function downloadTrend(allSeries, span) {
  const lines = ["\ufeff", "name,time,low,high,last\n"]; // With that mark, Excel reads it as UTF-8.
  for (const series of allSeries) {
    for (const { from, low, high, last } of series.periodsIn(span)) {
      const time = new Date(from * 1000).toISOString();
      const numbers = [low, high, last].map((each) =>
        each === null ? "" : numberText(each, series.tag?.type),
      );
      lines.push(`${[cellText(series.name), time, ...numbers].join(",")}\n`);
    }
  }
  download("trend.csv", lines);
}

/**
 * A spreadsheet would run a text that starts like a formula.
 * @param {string} text
 */
function cellText(text) {
  const inert = /^\s*[=+\-@]/.test(text) ? `'${text}` : text;
  return `"${inert.replaceAll('"', '""')}"`;
}

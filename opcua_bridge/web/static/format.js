// Numbers, times and values as text.

/** @import { Value } from "./types.js" */

/** @param {number} number */
export const grouped = (number) => number.toLocaleString("en");

/**
 * @param {number} number
 * @param {string} noun in the singular
 */
export const counted = (number, noun) => `${grouped(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} seconds */
export const millis = (seconds) => `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;

/**
 * Give a local time as 2026-01-05 08:30:00, which is how Swedish writes it.
 * @param {number} seconds since 1970
 */
export const dateTime = (seconds) => new Date(seconds * 1000).toLocaleString("sv");

/** @param {number} seconds since 1970 */
export const timeOfDay = (seconds) => dateTime(seconds).slice(11);

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86_400)} days`;
}

/** @param {number} bytes */
export function byteSize(bytes) {
  const megabytes = bytes / 2 ** 20;
  return megabytes < 1024 ? `${megabytes.toFixed(1)} MB` : `${(megabytes / 1024).toFixed(1)} GB`;
}

/**
 * Spell a value with the name of its state, or else with its unit.
 * @param {Value} value
 */
export function valueText({ value, state, unit, type }) {
  if (value === null) return "–";
  if (state) return `${state} (${value})`;
  const text = type === "Double" ? withFewerDecimals(value) : value;
  return unit ? `${text} ${unit}` : text;
}

/**
 * A scale such as 100/4095 gives more decimals than any sensor has, or than a column can show.
 * @param {string} number
 */
function withFewerDecimals(number) {
  const hasMany = /\.\d{7,}$/.test(number);
  return hasMany ? String(Number(Number(number).toPrecision(9))) : number;
}

/** @param {number} word its number */
export const wordName = (word) => `D${String(word).padStart(4, "0")}`;

/** @param {number} bit */
export const bitDigits = (bit) => String(bit).padStart(2, "0");

/**
 * Give a cause a full stop, and a capital unless it begins with a name or a path.
 * @param {string} text
 */
export function sentence(text) {
  const beginsWithWord = /^[a-z]+ /.test(text);
  const begun = beginsWithWord ? text[0].toUpperCase() + text.slice(1) : text;
  return !begun || begun.endsWith(".") ? begun : `${begun}.`;
}

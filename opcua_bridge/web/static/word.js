// One word of a panel's memory, and the card that offers it or one of its bits as a tag.

/** @import { Value } from "./types.js" */

import { el } from "./dom.js";
import { bitDigits, wordName } from "./format.js";
import { bar, button, copy, muted, note, qualityPill } from "./parts.js";
import { trendLink } from "./trend-choice.js";
import { openWriteDialog } from "./write.js";

/** @typedef {{word: number, bit: number | null}} Selection */

export const BITS = [...Array(16).keys()];

/**
 * @param {number} value
 * @param {number} bit
 */
export const isSet = (value, bit) => (value & (1 << bit)) !== 0;

/** @param {number} value */
export const hex = (value) => value.toString(16).toUpperCase().padStart(4, "0");

/**
 * Return the number of the word in an address as typed, such as D0150, 150 or D150.03.
 * @param {string} text
 */
export function wordIn(text) {
  const match = text.trim().match(/^[A-Za-z]{0,3}(\d{1,6})(\.\d*)?$/);
  return match ? Number(match[1]) : null;
}

/** @param {Selection} selection */
export function addressOf({ word, bit }) {
  return bit === null ? wordName(word) : `${wordName(word)}.${bitDigits(bit)}`;
}

/**
 * @param {object} parts
 * @param {string} parts.station
 * @param {Selection} parts.selection
 * @param {Value[]} parts.values those of the word and of the chosen bit, as far as they are known
 * @param {boolean} parts.mayWrite
 * @param {(word: number, bit: number | null) => void} parts.select
 */
export function wordCard({ station, selection, values, mayWrite, select }) {
  const address = addressOf(selection);
  const chosen = values.find((each) => each.name === address);
  const word = values.find((each) => each.name === wordName(selection.word));
  const number = word?.value ? Number(word.value) : null;
  const head = bar(
    el("h2", { class: "mono" }, wordName(selection.word)),
    number !== null && el("span", {}, el("b", {}, String(number)), muted(` hex ${hex(number)}`)),
    word && qualityPill(word.quality),
  );
  const bits = BITS.toReversed().map((bit) => {
    const isChosen = bit === selection.bit;
    const isOn = number !== null && isSet(number, bit);
    const attributes = {
      class: isOn && "on",
      "aria-label": `Bit ${bitDigits(bit)}`,
      "aria-pressed": String(isChosen),
      onclick: () => select(selection.word, isChosen ? null : bit),
    };
    const state = number === null ? "–" : String(Number(isOn));
    return el("button", attributes, el("small", {}, bitDigits(bit)), state);
  });
  const yaml = yamlFor(selection);
  return [
    head,
    el("div", { class: "bits" }, bits),
    bar(el("code", { class: "yaml" }, yaml)),
    bar(
      button("Copy as YAML", () => copy(yaml), { class: "primary" }),
      el("a", { class: "button", href: trendLink(`${station}.${address}`) }, "Trend"),
      mayWrite &&
        chosen?.writable &&
        button("Write", () => openWriteDialog(station, chosen), { class: "acts" }),
    ),
    note(
      "Put the line under the station's ",
      el("code", {}, "tags"),
      ", and give it a name of your own. Click a bit for the line of that bit.",
    ),
  ];
}

/** @param {Selection} selection */
function yamlFor(selection) {
  const { word, bit } = selection;
  const name = bit === null ? `Word${word}` : `Word${word}_Bit${bit}`;
  return `- {name: ${name}, address: ${addressOf(selection)}}`;
}

// A search for a tag of any station.

/** @import { Tag } from "./types.js" */

import { explained, get } from "./api.js";
import { el, show } from "./dom.js";
import { grouped } from "./format.js";
import { bar, errorNote, muted, note, searchBox } from "./parts.js";
import { onceAtRest } from "./repeater.js";
import { canBePlotted } from "./trend-choice.js";

const MOST_OFFERED = 12;

/** @param {(name: string) => void} pick It is given the station's name, a dot, and the tag's. */
export function tagPicker(pick) {
  const offers = el("div", { class: "offers" });
  const search = searchBox("Add a tag of any station", "", onceAtRest(offer));

  search.onkeydown = (event) => {
    const first = offers.querySelector("button:enabled");
    if (!(first instanceof HTMLElement) || event.isComposing) return;
    if (event.key === "Enter") first.click();
    if (event.key === "ArrowDown") first.focus();
  };

  async function offer() {
    const text = search.value;
    const content = text.trim()
      ? await found(text).catch((error) => [errorNote(explained(error))])
      : [];
    if (text === search.value) show(offers, content);
  }

  /** @param {string} text */
  async function found(text) {
    /** @type {{rows: Tag[], total: number}} */
    const { rows, total } = await get("tags", { q: text, count: MOST_OFFERED });
    if (!total) return [note("Nothing matches.")];
    const others = total - rows.length;
    return [
      ...rows.map(offerButton),
      others > 0 && note(`Type another word to see ${grouped(others)} more.`),
    ];
  }

  /** @param {Tag} tag */
  function offerButton(tag) {
    const name = `${tag.station}.${tag.name}`;
    const onclick = () => {
      search.value = "";
      show(offers);
      search.focus();
      pick(name);
    };
    let kind = tag.history ? "has history" : "live only";
    if (!canBePlotted(tag)) kind = "has no trend";
    return el("button", { onclick, disabled: !canBePlotted(tag) }, name, " ", muted(kind));
  }

  return el("div", { class: "picker" }, bar(el("h2", {}, "Trends"), search), offers);
}

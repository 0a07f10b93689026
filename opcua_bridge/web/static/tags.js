// The view of a station's tags. Only the rows that are on the screen are read.

/** @import { Place } from "./place.js" */
/** @import { Folder, TreeRow } from "./tag-tree.js" */
/** @import { Station, Status, Tag, Value, View } from "./types.js" */

import { MOST_NAMES, readValues } from "./api.js";
import { el, show } from "./dom.js";
import { counted } from "./format.js";
import { bar, button, searchBox } from "./parts.js";
import { remember } from "./place.js";
import { QualityCheck } from "./quality-check.js";
import { onceAtRest } from "./repeater.js";
import { ScrollList } from "./scroll-list.js";
import { showStationHead } from "./station.js";
import { folderRow, tagHeadings, tagRow } from "./tag-rows.js";
import { loadTags, openRows, treeOf } from "./tag-tree.js";

const FEW_TAGS = 200; // With no more than these, their folders are open at first.

/**
 * @param {Place} place
 * @param {() => void} refresh
 * @returns {View}
 */
export const tagsView = (place, refresh) => new TagsView(place, refresh);

class TagsView {
  #name;
  #refresh;
  #refreshAtRest;
  #head = el("section");
  #tools = el("span", { class: "group push" });
  #list = new ScrollList("Tags");
  #card;
  #search;
  #notGood;

  /** @type {Station | undefined} */
  #station;
  #mayWrite = false;
  /** @type {Tag[]} */
  #tags = [];
  #loadedFor = ""; // the search and the reload that those tags belong to
  /** @type {QualityCheck | null} */
  #check = null;
  /** @type {boolean | null} */
  #allAreOpen = null; // It is null until the user opens or closes all folders.
  /** @type {Map<string, boolean>} */
  #opened = new Map(); // the folders that the user has opened or closed singly
  /** @type {TreeRow[]} */
  #rows = [];
  /** @type {Map<string, Value>} */
  #values = new Map(); // only those of the latest read, so that no old one is shown

  /**
   * @param {Place} place
   * @param {() => void} refresh
   */
  constructor({ name, query }, refresh) {
    this.title = name;
    this.#name = name;
    this.#refresh = refresh;
    this.#refreshAtRest = onceAtRest(refresh);
    const changed = () => this.#filterChanged();
    this.#search = searchBox("Search by name or address", query.get("q") ?? "", changed);
    const checked = query.get("show") === "not-good";
    this.#notGood = el("input", { type: "checkbox", role: "switch", checked, onchange: changed });
    const filters = bar(this.#search, el("label", {}, this.#notGood, "Only not Good"), this.#tools);
    const top = el("div", { class: "sticky" }, filters, tagHeadings());
    this.#card = el("section", { class: "tags" }, top, this.#list.root);
    this.root = el("div", {}, this.#head, this.#card);
  }

  /** @param {Status} status */
  async update(status) {
    const wasConnected = this.#station?.connected;
    this.#station = showStationHead(this.#head, status, this.#name, "Tags");
    this.#card.hidden = !this.#station;
    if (!this.#station) return;
    this.#mayWrite = status.may_write.includes(this.#name);

    const wanted = JSON.stringify([this.#search.value, this.#notGood.checked, status.loaded_at]);
    if (wanted !== this.#loadedFor) {
      this.#tags = await loadTags(this.#name, this.#search.value);
      this.#loadedFor = wanted;
      this.#checkAgain();
    } else if (wasConnected !== this.#station.connected) {
      this.#checkAgain();
    }
    await this.#readWhatIsSeen();
  }

  moved() {
    this.#draw();
    this.#refreshAtRest();
  }

  close() {
    this.#check?.cancel();
    this.#notGood.checked = false; // A load that is on its way must not begin a check.
  }

  #filterChanged() {
    remember({ q: this.#search.value, show: this.#notGood.checked ? "not-good" : "" });
    this.#openAll(null);
    this.root.scrollIntoView();
  }

  #checkAgain() {
    this.#check?.cancel();
    this.#check = this.#notGood.checked ? new QualityCheck(this.#tags) : null;
    this.#check?.run(() => this.#arrange());
    this.#arrange();
  }

  async #readWhatIsSeen() {
    const names = [];
    for (const index of this.#list.rowsOnScreen) {
      const { item } = this.#rows[index];
      if ("name" in item) names.push(item.name);
    }
    const values = names.length ? await readValues(this.#name, names.slice(0, MOST_NAMES)) : [];
    this.#values = new Map(values.map((value) => [value.name, value]));
    this.#draw();
  }

  /** @param {Folder} folder */
  #isOpen({ path }) {
    return this.#opened.get(path) ?? this.#allAreOpen ?? this.#isOpenAtFirst(path);
  }

  /** @param {string} path */
  #isOpenAtFirst(path) {
    if (this.#search.value.trim() || this.#check) return true;
    const namedTags = this.#station?.tags ?? 0;
    if (!namedTags) return path === "Words" || path === this.#tags[0].folder;
    const holdsWords = path.split(".")[0] === "Words";
    return namedTags <= FEW_TAGS && !holdsWords;
  }

  /** @param {boolean | null} open */
  #openAll(open) {
    this.#allAreOpen = open;
    this.#opened.clear();
    this.#arrange();
    this.#refreshAtRest();
  }

  /** @param {Folder} folder */
  #toggle(folder) {
    this.#opened.set(folder.path, !this.#isOpen(folder));
    this.#arrange();
    this.#refresh();
  }

  #arrange() {
    const tags = this.#check?.found ?? this.#tags;
    this.#rows = openRows(treeOf(tags), (folder) => this.#isOpen(folder));
    this.#draw();
  }

  #draw() {
    show(
      this.#tools,
      el("span", { class: "muted", role: "status" }, this.#summary()),
      this.#check?.hasEnded && button("Read again", () => this.#checkAgain()),
      button("Open all", () => this.#openAll(true)),
      button("Close all", () => this.#openAll(false)),
    );
    this.#list.show(this.#rows.length, (index) => this.#rowAt(index));
  }

  #summary() {
    if (this.#check) return this.#check.summary;
    if (!this.#loadedFor) return "Loading";
    if (!this.#tags.length) return "Nothing matches";
    const words = this.#tags.filter((tag) => tag.name === tag.address).length;
    const named = this.#tags.length - words;
    const counts = [named > 0 && counted(named, "tag"), words > 0 && counted(words, "raw value")];
    return counts.filter(Boolean).join(", ");
  }

  /** @param {number} index */
  #rowAt(index) {
    const { depth, item } = this.#rows[index];
    if ("children" in item) {
      return folderRow(item, depth, this.#isOpen(item), () => this.#toggle(item));
    }
    return tagRow(item, depth, this.#values.get(item.name), this.#mayWrite);
  }
}

"use strict";
const FEWEST_ROWS_TO_FILTER = 8;
const MOST_NARROW_COLUMNS = 4;
const collator = new Intl.Collator("en", { numeric: true, sensitivity: "base" });

function sortBy(table, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = [...table.tBodies[0].rows].sort((first, second) => {
    const a = first.cells[heading.cellIndex], b = second.cells[heading.cellIndex];
    const blanksLast = (a.textContent === "–") - (b.textContent === "–");
    if (blanksLast) return blanksLast;
    if (!a.dataset.order || !b.dataset.order) return sign * collator.compare(a.textContent, b.textContent);
    const [x, y] = [a, b].map((cell) => Number(cell.dataset.order.replace("inf", "Infinity")));
    return sign * ((x > y) - (x < y));
  });
  table.tBodies[0].append(...rows);
}

function enliven(block) {
  const table = block.querySelector("table");
  for (const heading of table.tHead.rows[0].cells) {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    button.addEventListener("click", () => sortBy(table, heading));
    heading.append(button);
  }
  const shortAndWide = table.tBodies[0].rows.length < FEWEST_ROWS_TO_FILTER && table.tHead.rows[0].cells.length > MOST_NARROW_COLUMNS;
  if (shortAndWide || table.querySelector("td.prose")) {
    table.classList.add("cards");
    const labels = [...table.tHead.rows[0].cells].map((heading) => heading.textContent);
    for (const cell of table.querySelectorAll("td")) cell.dataset.label = labels[cell.cellIndex];
  }
  if (table.tBodies[0].rows.length < FEWEST_ROWS_TO_FILTER) return;
  const filter = Object.assign(document.createElement("input"), { type: "search", placeholder: "Filter" });
  filter.setAttribute("aria-label", "Filter the rows");
  filter.addEventListener("input", () => {
    const wanted = filter.value.toLowerCase().split(/\s+/);
    for (const row of table.tBodies[0].rows) {
      const text = [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase();
      row.hidden = !wanted.every((word) => text.includes(word));
    }
  });
  block.querySelector(".caption").append(filter);
}

document.querySelectorAll(".table").forEach(enliven);

"use strict";

// Headings become buttons that sort, and a long table shows its first rows until it is expanded.
for (const table of document.querySelectorAll("table")) {
  const body = table.tBodies[0];
  const headings = [...table.tHead.rows[0].cells];
  const original = [...body.rows];
  const visible = Number(table.dataset.visible);
  const collator = new Intl.Collator("en", { numeric: true });
  let isExpanded = false;

  const show = () => [...body.rows].forEach((row, index) => (row.hidden = !isExpanded && index >= visible));

  const sort = (heading, column) => {
    const isNumeric = original.some((row) => "n" in row.cells[column].dataset);
    const before = heading.getAttribute("aria-sort");
    const descends = before ? before === "ascending" : isNumeric;
    const sign = descends ? -1 : 1;
    const compare = (one, other) => {
      if (!isNumeric) return sign * collator.compare(one.textContent, other.textContent);
      const [first, second] = [Number(one.dataset.n), Number(other.dataset.n)];
      // A cell without a number comes last in both directions.
      return isNaN(first) || isNaN(second) ? isNaN(first) - isNaN(second) : sign * (first - second);
    };
    body.append(...[...original].sort((one, other) => compare(one.cells[column], other.cells[column])));
    headings.forEach((each) => each.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", descends ? "descending" : "ascending");
    show();
  };

  headings.forEach((heading, column) => {
    if (!heading.textContent || original.length < 2) return;
    const button = document.createElement("button");
    button.textContent = heading.textContent;
    button.addEventListener("click", () => sort(heading, column));
    heading.replaceChildren(button);
  });

  if (original.length > visible) {
    const button = document.createElement("button");
    const update = () => {
      button.textContent = isExpanded ? `Show ${visible} rows` : `Show ${original.length} rows`;
      button.setAttribute("aria-expanded", isExpanded);
      show();
    };
    button.className = "more";
    button.addEventListener("click", () => {
      isExpanded = !isExpanded;
      update();
    });
    table.parentElement.after(button);
    update();
  }

  if ("countries" in table.dataset) {
    const names = new Intl.DisplayNames("en", { type: "region", fallback: "none" });
    for (const cell of original.map((row) => row.cells[0])) {
      const name = /^[A-Z]{2}$/.test(cell.textContent) && names.of(cell.textContent);
      if (name) cell.dataset.name = name;
    }
  }
}

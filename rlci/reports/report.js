// Sorting and filtering for the table of intervals. Cells are only ever read as text.
const table = document.querySelector(".intervals table");
if (table) {
  const rows = [...table.tBodies[0].rows];
  const [find, wanted, best, count] = ["find", "status", "best", "count"].map((id) =>
    document.getElementById(id),
  );

  function filter() {
    const words = find.value.toLowerCase().split(/\s+/).filter(Boolean);
    for (const row of rows) {
      const name = row.dataset.name.toLowerCase();
      row.hidden =
        !words.every((word) => name.includes(word)) ||
        (wanted.value !== "" && row.dataset.status !== wanted.value) ||
        (best.checked && !("best" in row.dataset));
    }
    count.textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
  }

  // Each cell carries its rank in its column, so rounding and labels cannot upset the order.
  function sort(header) {
    const sign = header.ariaSort === "ascending" ? -1 : 1;
    for (const other of table.tHead.rows[0].cells) other.ariaSort = null;
    header.ariaSort = sign > 0 ? "ascending" : "descending";
    const rank = (row) => Number(row.cells[header.cellIndex].dataset.rank);
    table.tBodies[0].append(...[...rows].sort((a, b) => sign * (rank(a) - rank(b))));
  }

  for (const header of table.tHead.rows[0].cells) header.addEventListener("click", () => sort(header));
  for (const control of [find, wanted, best]) {
    control.addEventListener("input", filter);
    control.addEventListener("change", filter);
  }
  filter();
}

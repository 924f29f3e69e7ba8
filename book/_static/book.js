// What the site needs on a narrow or a dark screen, and CSS cannot do alone. book.css has the rest.
(() => {
  const SMALLEST = 0.7; // a formula is not shrunk below this share of its size
  const SENTENCE = 60; // a cell with more characters than this holds a sentence
  const SHADES = /\b(dark|light|pale|bright)(e?r|e?st)?\b|\b(black|white|yellow|cream)\b/i;

  const all = (selector) => [...document.querySelectorAll(selector)];
  const overflows = (box) => box.scrollWidth > box.clientWidth + 1;

  // A wide formula first gives its number a line of its own, then shrinks, and only then scrolls.
  function fitFormulas() {
    for (const box of all(".math.wide")) {
      box.classList.remove("wide");
      box.style.removeProperty("--scale");
    }
    const scroller = (box) => (box.matches("div") && box.querySelector("mjx-container")) || box;
    for (const box of all("article .math").filter((box) => overflows(scroller(box)))) {
      box.classList.add("wide");
      const view = scroller(box);
      for (let scale = 0.98; overflows(view) && scale > SMALLEST - 0.01; scale -= 0.02)
        box.style.setProperty("--scale", scale);
      view.tabIndex = overflows(view) ? 0 : -1; // as the theme marks a table that scrolls
    }
  }

  // A browser may break the line after any formula, and so begin the next line with a comma.
  function keepPunctuation(formula) {
    const text = formula.nextSibling;
    const marks = text instanceof Text && text.data.match(/^[,.;:?)]+/);
    if (!marks) return;
    text.splitText(marks[0].length);
    const both = Object.assign(document.createElement("span"), { className: "unbroken" });
    formula.before(both);
    both.append(formula, text);
  }

  // Three columns of sentences cannot stand side by side on a phone.
  function stackSentences(table) {
    const hasSentence = [...table.querySelectorAll("td")].some((cell) => cell.textContent.length > SENTENCE);
    if (hasSentence && table.rows[0].cells.length > 2) table.classList.add("stacked");
  }

  // Where a table's rows are stacked, each cell shows the heading of its column.
  function labelCells() {
    for (const table of all("table:is(.claims, .limits, .stacked):has(thead)"))
      for (const cell of table.querySelectorAll("tbody td"))
        cell.dataset.label = table.tHead.rows[0].cells[cell.cellIndex].textContent.trim();
  }

  // A tap shows a figure that the screen has shrunk at its own size, and a second tap undoes that.
  function enlargeOnTap(link) {
    const image = link.querySelector("img");
    link.addEventListener("click", (event) => {
      const isShrunk = image.clientWidth < 0.85 * parseFloat(image.style.width);
      if (!isShrunk && !link.matches(".enlarged")) return;
      event.preventDefault();
      const tapped = event.offsetX / image.clientWidth;
      link.classList.toggle("enlarged");
      link.scrollLeft = tapped * image.clientWidth - link.clientWidth / 2;
    });
  }

  // Dark mode swaps a figure's light and dark shades, which would falsify a caption that names one.
  function keepNamedShades(image) {
    const caption = image.closest("figure")?.querySelector("figcaption")?.textContent ?? "";
    image.classList.toggle("true-colours", SHADES.test(`${caption} ${image.alt}`));
  }

  addEventListener("DOMContentLoaded", async () => {
    all("article table.table").forEach(stackSentences);
    labelCells();
    all("article span.math").forEach(keepPunctuation);
    all("article a.image-reference").forEach(enlargeOnTap);
    all("article img").forEach(keepNamedShades);
    await window.MathJax?.startup?.promise;
    // The page changes size when the window does, and when a solution is unfolded.
    const observer = new ResizeObserver(() => requestAnimationFrame(fitFormulas));
    all("article").forEach((article) => observer.observe(article));
  });
})();

// Adjusts how Sphinx's search shows its hits. tools/search.py has Sphinx load this after its own.

// A hit on a function's search term bears the function's name, and not the title of its page.
Scorer.score = (hit) => {
  const [, , anchor, , score] = hit;
  if (anchor.startsWith("#matchid.")) hit[1] = anchor.slice(1);
  return score;
};

// An excerpt comes from the prose, without the theme's menus, the code cells or any TeX.
Search.htmlToText = (html, anchor) => {
  const page = new DOMParser().parseFromString(html, "text/html");
  const target = anchor && page.getElementById(anchor.slice(1));
  const text = target?.matches?.(".sig") ? target.nextElementSibling : target;
  const source = text || page.querySelector("article");
  const extras = "h1, .headerlink, .cell_input, .toctree-wrapper, summary, script, style";
  for (const extra of source.querySelectorAll(extras)) extra.remove();
  for (const formula of source.querySelectorAll(".math")) {
    const tex = formula.textContent.trim().slice(2, -2);
    formula.replaceWith(/[\\_^{]/.test(tex) ? "…" : tex);
  }
  return source.textContent.replace(/\s+/g, " ");
};

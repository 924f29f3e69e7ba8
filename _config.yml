title: Identification in Matching Markets
author: The matchid developers
logo: book/_static/icon.svg
only_build_toc_files: true
# Sphinx parses whatever is not excluded. only_build_toc_files misses files if the path has brackets.
exclude_patterns:
  [".*", "*.md", "**.ipynb", _build, build, dist, lib, tests, tools, benchmarks, studies, data, exhibits, book/exhibits]

execute:
  execute_notebooks: "off"  # tools/runs.py runs the pages, and tools/sphinx_hooks.py hands them over

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath, substitution]

html:
  favicon: book/_static/icon.svg

bibtex_bibfiles: [book/references.bib]

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.autosummary
    - sphinx.ext.napoleon
    - sphinx_multitoc_numbering
    - sphinx_exercise
    - sphinx_proof
    - sphinx-mathjax-offline
  local_extensions:
    tools.sphinx_hooks: ./
    tools.search: ./
  config:
    nb_merge_streams: true
    # Exhibits arrive as MyST, so that Sphinx numbers them and resolves references to them.
    nb_render_markdown_format: myst
    nb_mime_priority_overrides: [[html, text/markdown, 0]]
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    exercise_style: solution_follow_exercise
    copybutton_exclude: .linenos, .gp, .go  # an example's prompts and its output
    mathjax3_config:
      options: {menuOptions: {settings: {inTabOrder: false}}}  # or each symbol is a tab stop
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    autosummary_generate: false
    autodoc_typehints: none
    autodoc_member_order: bysource
    napoleon_custom_sections: [[Attributes, params_style]]  # allows "a, b : type"
    napoleon_google_docstring: false  # or each docstring is parsed a second time
    napoleon_use_rtype: false
    numfig_format: {figure: "Figure %s", table: "Table %s"}
    html_title: matchid  # what follows a page's own title in the browser's tab
    html_show_copyright: false
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [book.js]
    html_theme_options:
      logo: {text: Identification in Matching Markets, alt_text: ""}
      navbar_persistent: []  # or the page has two search bars
      use_download_button: true
      use_fullscreen_button: false
      home_page_in_toc: true
      search_bar_text: Search this book
      footer_content_items: [extra-footer.html]
      extra_footer: >-
        Written by the matchid developers, not by the authors of the three notes.
        Code and text under the MIT licence; the data sets keep their own.

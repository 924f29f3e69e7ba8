title: Identification in Matching Markets
author: The matchid developers
only_build_toc_files: true
# Sphinx parses whatever is not excluded. only_build_toc_files misses files if the path has brackets.
exclude_patterns:
  [".*", "*.md", "**.ipynb", _build, build, dist, lib, tests, tools, benchmarks, studies, data, exhibits, book/exhibits]

execute:
  execute_notebooks: "off"  # tools/runs.py runs the pages, and tools/sphinx_hooks.py hands them over

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath, substitution]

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
  config:
    nb_merge_streams: true
    # Exhibits arrive as MyST, so that Sphinx numbers them and resolves references to them.
    nb_render_markdown_format: myst
    nb_mime_priority_overrides: [[html, text/markdown, 0]]
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    autosummary_generate: false
    autodoc_typehints: none
    autodoc_member_order: bysource
    napoleon_custom_sections: [[Attributes, params_style]]  # allows "a, b : type"
    napoleon_use_rtype: false
    numfig_format: {figure: "Figure %s", table: "Table %s"}
    html_show_copyright: false
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_theme_options:
      navbar_persistent: []  # or the page has two search bars
      use_download_button: true
      use_fullscreen_button: false
      home_page_in_toc: true
      search_bar_text: Search this book
      footer_content_items: [extra-footer.html]
      extra_footer: >-
        Written by the matchid developers, not by the authors of the three notes.
        Code and text under the MIT licence; the data sets keep their own.

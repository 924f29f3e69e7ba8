format: jb-book
root: book/index
parts:
  - caption: The three notes
    numbered: 2
    chapters:
      - file: book/markets
      - file: book/match_effects
      - file: book/gaussian
      - file: book/matching_costs
  - caption: Beyond the notes
    numbered: 2
    chapters:
      - file: book/match_or_noise
      - file: book/sorting
      - file: book/gaussian_estimation
      - file: book/cost_estimation
  - caption: Appendices
    numbered: 2
    style: alphaupper
    chapters:
      - file: book/match_effects_studies
      - file: book/gaussian_studies
      - file: book/matching_costs_studies
      - file: book/matching_costs_tables
  - caption: The library
    numbered: 1
    chapters:
      - file: book/your_data
      - file: book/limits
      - file: book/api
        sections:
          - file: book/api_data
          - file: book/api_effects
          - file: book/api_gaussian
          - file: book/api_score
          - file: book/api_moments
          - file: book/api_choo_siow
          - file: book/api_shared
      - file: book/speed
  - caption: Replication
    numbered: 1
    chapters:
      - file: book/report
      - file: book/replication
      - file: book/references

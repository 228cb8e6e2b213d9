site_name: jaxcp
theme:
  name: readthedocs
validation:
  anchors: warn
nav:
  - Getting started: index.md
  - Your question:
      [level.md, trend.md, volatility.md, counts.md, proportions.md, regression.md, seasons.md, channels.md,
       panels.md, study.md, online.md, extending.md]
  - Going further: [listing.md, models.md, priors.md, learning.md, files.md, gpu.md, compiling.md, troubleshooting.md]
  - Evidence: [comparison.md, accuracy.md, performance.md, paper.md]
  - Reference: [api.md, method.md, changes.md, architecture.md]

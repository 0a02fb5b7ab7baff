site_name: gpuseg
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - mkdocs-click
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: [affine, to_nifti, table, report, preview, save]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - install.md
  - Tasks: [brain.md, structures.md, lesions.md, template.md, ct.md, outline.md, strokes.md, train.md, pretrained.md, viewer.md, microscopy.md, objects.md, export.md, network.md, pytorch.md, large.md]
  - Guides: [results.md, batch.md, cuda.md, fsl.md, other-tools.md, optimize.md]
  - Reference: [python.md, command.md, files.md, report.md, licences.md]
  - Background: [accuracy.md, performance.md, method.md, data.md, development.md]

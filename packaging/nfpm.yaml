# Read by packaging/build, in a folder that holds stage/ and packaging/.
name: fieldgw
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
license: Apache-2.0
maintainer: ${MAINTAINER}
description: |
  gateway between fieldbus segments
  fieldgw joins CAN, PROFIBUS and WorldFIP segments, on one machine or over
  wireless, ATM and real-time Ethernet links. It learns where devices are,
  filters what need not cross, and translates the rest.
suggests: [can-utils, linuxptp]

contents:
  - {src: stage/fieldgw, dst: /usr/bin/fieldgw, file_info: {mode: 0755}}
  - {dst: /etc/fieldgw, type: dir}
  - {src: stage/fieldgw.toml, dst: /etc/fieldgw/fieldgw.toml, type: config|noreplace}
  - {dst: /usr/lib/fieldgw, type: dir}
  - {dst: /usr/lib/fieldgw/drivers, type: dir}
  - {src: stage/fieldgw.service, dst: /lib/systemd/system/fieldgw.service, packager: deb}
  - {src: stage/fieldgw.service, dst: /usr/lib/systemd/system/fieldgw.service, packager: rpm}
  - {src: stage/fieldgw.sysusers, dst: /usr/lib/sysusers.d/fieldgw.conf}
  - {dst: /usr/share/fieldgw, type: dir}
  - {src: stage/fieldgw.schema.json, dst: /usr/share/fieldgw/fieldgw.schema.json}
  - {src: stage/service.d, dst: /usr/share/fieldgw/service.d, type: tree}
  - {src: stage/doc, dst: /usr/share/doc/fieldgw, type: tree}
  - {src: stage/man/*.1.gz, dst: /usr/share/man/man1/}
  - {src: stage/man/*.5.gz, dst: /usr/share/man/man5/}
  - {src: stage/completions/fieldgw.bash, dst: /usr/share/bash-completion/completions/fieldgw}
  - {src: stage/completions/fieldgw.fish, dst: /usr/share/fish/vendor_completions.d/fieldgw.fish}
  - {src: stage/completions/fieldgw.zsh, dst: /usr/share/zsh/vendor-completions/_fieldgw, packager: deb}
  - {src: stage/completions/fieldgw.zsh, dst: /usr/share/zsh/site-functions/_fieldgw, packager: rpm}
  - {src: packaging/files/lintian-overrides, dst: /usr/share/lintian/overrides/fieldgw, packager: deb, file_info: {mode: 0644}}

scripts:
  postinstall: packaging/scripts/after-install
  preremove: packaging/scripts/before-remove
  postremove: packaging/scripts/after-remove

overrides:
  deb:
    depends: [passwd]
  rpm:
    depends: [/usr/sbin/useradd]

rpm:
  buildhost: localhost

version: "2"
linters:
  default: standard
  enable: [depguard, errorlint, misspell, unconvert, unparam, nolintlint, copyloopvar, intrange]
  exclusions:
    presets: [std-error-handling]
  settings:
    misspell:
      ignore-rules: [mosquitto]
    depguard:
      # Imports point one way: cmd -> sim -> (core, drivers) -> (sdk, formats) -> frame.
      rules:
        frame:
          files: ["**/frame/*.go", "!$test"]
          deny:
            - {pkg: github.com/fieldgw/fieldgw, desc: frame imports nothing of ours}
        sys-and-text:
          files: ["**/internal/sys/**", "**/internal/text/**", "**/internal/plugin/**", "!$test"]
          deny:
            - {pkg: github.com/fieldgw/fieldgw/sdk, desc: the SDK stands above}
            - {pkg: github.com/fieldgw/fieldgw/formats, desc: formats stand above}
            - {pkg: github.com/fieldgw/fieldgw/core, desc: the core stands above}
            - {pkg: github.com/fieldgw/fieldgw/drivers, desc: drivers stand above}
            - {pkg: github.com/fieldgw/fieldgw/sim, desc: the simulator stands above}
        lab:
          files: ["$all", "!**/cmd/**", "!**/internal/lab/**", "!**/internal/testkit/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/internal/lab, desc: only commands and tests run real gateways}]
        testkit:
          files: ["$all", "!**/internal/testkit/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/internal/testkit, desc: test aids are for tests}]
        sdk-and-formats:
          files: ["**/sdk/**", "**/formats/**", "!$test"]
          deny:
            - {pkg: github.com/fieldgw/fieldgw/core, desc: the core stands above}
            - {pkg: github.com/fieldgw/fieldgw/drivers, desc: drivers stand above}
            - {pkg: github.com/fieldgw/fieldgw/sim, desc: the simulator stands above}
        core:
          files: ["**/core/**", "!$test"]
          deny:
            - {pkg: github.com/fieldgw/fieldgw/drivers, desc: the core imports no driver}
            - {pkg: github.com/fieldgw/fieldgw/sim, desc: the simulator stands above}
        drivers:
          files: ["**/drivers/*/**", "!$test"]
          deny:
            - {pkg: github.com/fieldgw/fieldgw/core, desc: a driver does not import the core}
            - {pkg: github.com/fieldgw/fieldgw/sim, desc: the simulator stands above}
        only-atm:
          files: ["**/drivers/*/**", "!**/drivers/atm/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/atm, desc: a driver imports no other driver}]
        only-cannelloni:
          files: ["**/drivers/*/**", "!**/drivers/cannelloni/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/cannelloni, desc: a driver imports no other driver}]
        only-d3rip:
          files: ["**/drivers/*/**", "!**/drivers/d3rip/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/d3rip, desc: a driver imports no other driver}]
        only-modbus:
          files: ["**/drivers/*/**", "!**/drivers/modbus/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/modbus, desc: a driver imports no other driver}]
        only-mqtt:
          files: ["**/drivers/*/**", "!**/drivers/mqtt/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/mqtt, desc: a driver imports no other driver}]
        public-sdk-alone:
          files: ["**/drivers/modbus/**", "**/drivers/mqtt/**", "!$test"]
          deny:
            - {pkg: github.com/fieldgw/fieldgw/internal, desc: these show that the public SDK is enough}
            - {pkg: github.com/fieldgw/fieldgw/drivers/internal, desc: these show that the public SDK is enough}
        only-profibus:
          files: ["**/drivers/*/**", "!**/drivers/profibus/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/profibus, desc: a driver imports no other driver}]
        only-singleline:
          files: ["**/drivers/*/**", "!**/drivers/singleline/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/singleline, desc: a driver imports no other driver}]
        only-socketcan:
          files: ["**/drivers/*/**", "!**/drivers/socketcan/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/socketcan, desc: a driver imports no other driver}]
        only-virtual:
          files: ["**/drivers/*/**", "!**/drivers/virtual/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/virtual, desc: a driver imports no other driver}]
        only-wimax:
          files: ["**/drivers/*/**", "!**/drivers/wimax/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/wimax, desc: a driver imports no other driver}]
        only-wlan:
          files: ["**/drivers/*/**", "!**/drivers/wlan/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/wlan, desc: a driver imports no other driver}]
        only-worldfip:
          files: ["**/drivers/*/**", "!**/drivers/worldfip/**", "!$test"]
          deny: [{pkg: github.com/fieldgw/fieldgw/drivers/worldfip, desc: a driver imports no other driver}]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
run:
  allow-parallel-runners: true

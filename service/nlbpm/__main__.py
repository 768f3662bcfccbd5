from nlbpm.cli.main import main

raise SystemExit(main())

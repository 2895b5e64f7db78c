from offgrid_cli.cli import main

main(prog_name="offgrid")

# A Ray head that finds no such file in its home asks the clouds' metadata addresses where it runs,
# even with usage reporting off. So `--ray local` starts its head with this folder for a home.
{}

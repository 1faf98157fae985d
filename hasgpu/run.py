"""python -m hasgpu.run [+sweep=NAME] [key=value ...]"""

from hasgpu import console

if __name__ == "__main__":
    with console.command():
        console.unless_spoken_by(3, "Starting: torch is slow to load here.")
        from hasgpu.study import launch

        launch.main()

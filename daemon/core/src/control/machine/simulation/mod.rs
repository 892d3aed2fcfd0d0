//! Runs the machine in a simulated world.

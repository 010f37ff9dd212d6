"""Files from oscilloscopes, logic analysers and simulators, told apart by what they hold."""

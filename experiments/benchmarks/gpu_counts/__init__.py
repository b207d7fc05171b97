"""What a GPU would be asked to do, counted from programs that are compiled without one."""

"""Running the children of FUN_BLOCK, BATCH_RUN, RACE and MAP."""

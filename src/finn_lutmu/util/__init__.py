"""What every package needs: errors, atomic files, progress and the build folder's paths."""

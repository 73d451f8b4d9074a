"""The experiments of Maddison, Cotter and Farrell. Run all with: make reproduce"""

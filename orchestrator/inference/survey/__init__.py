"""What the runs show before any emulator is fitted: how well each fits, and where descents have led."""

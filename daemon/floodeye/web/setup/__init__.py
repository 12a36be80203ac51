"""The pages of `floodeye setup`, and the draft of a station file behind them."""

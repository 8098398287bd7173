package client

func (c *Client) WatchIsPaused() bool { return c.cache.watchIsPaused() }

package consumer

import "time"

// Unhurried keeps a busy machine from shrinking c's batches, which otherwise
// follow how long transactions take and how long they wait for locks.
func (c *Consumer) Unhurried() *Consumer {
	c.settings.BatchTime = time.Minute
	return c
}

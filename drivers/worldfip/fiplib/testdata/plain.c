/* A card with few abilities: it only arbitrates, is polled, and has no timer and no messages.
 * The device on its bus answers each consumed variable with what variable 0x0501 holds.
 * Writing 0xCC crashes a thread of the card, 0xDD never returns, and 0xBB finds it busy at first. */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fieldgw_fip.h"

static const struct fip_setup *setup;
static const struct fip_host *host;
static uint8_t held, refusals;
static bool refreshed;
static uint64_t polls;

static enum fip_result open_card(const struct fip_setup *s, const struct fip_host *h, void **card)
{
	setup = s, host = h, *card = NULL;
	const struct fip_table *t = s->table;
	if (strcmp(s->device, "slot 3") != 0)
		return h->fail(h, "there is no card in that slot");
	if (s->turnaround_ns != 31000 || t->microcycle_ns != 10000000 || t->microcycles != 2 || t->scan_count != 3 || t->scans[2].microcycle != 1)
		return h->fail(h, "the table is not the test's");
	usleep(100000);
	return FIP_OK;
}

static void close_card(void *card) { (void)card; }

static void *crash(void *nowhere)
{
	*(volatile int *)nowhere = 1;
	return NULL;
}

static enum fip_result write_variable(void *card, const struct fip_value *v)
{
	pthread_t thread;
	if (v->data[0] == 0xCC)
		pthread_create(&thread, NULL, crash, card);
	while (v->data[0] == 0xDD)
		pause();
	if (v->data[0] == 0xBB && ++refusals % 4)
		return FIP_BUSY;
	held = v->data[0], refreshed = v->refreshed;
	return FIP_OK;
}

static enum fip_result poll_card(void *card)
{
	(void)card;
	host->frames(host, ++polls);
	host->dropped(host, "bad_fcs", 7);
	host->dropped(host, "No Name", 2);
	for (uint32_t i = 0; i < setup->variable_count && polls % 10 == 0; i++)
		if (!setup->variables[i].produced)
			host->variable_received(host, setup->variables[i].id, &held, 1, refreshed, 0);
	return FIP_OK;
}

const struct fip_library fieldgw_fip_library = {
	.version = FIP_VERSION,
	.abilities = FIP_ARBITRATOR ABILITIES,
	.rates = {{1000000, 31000, 200000}},
	.max_variables = 2,
	.max_value = 8,
	.open = open_card,
	.close = close_card,
	.write_variable = write_variable,
	.poll = poll_card,
};

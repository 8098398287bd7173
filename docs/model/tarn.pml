/*
 * One page of a Tarn cluster: its lock, its owner, its blocks and the logs that
 * hold its changes. README.md says what the model leaves out.
 *
 * Each step is one I/O, one message or one Raft entry. Nothing forces a member
 * to take its next step, so any member can pause anywhere, be expelled, and go
 * on later as if nothing had happened. A step that fails its fence check is
 * simply never taken.
 */

/* Bounds. .ci/model sets them. */
#ifndef N
#define N 3           /* members */
#endif
#ifndef COMMITS
#define COMMITS 2
#endif
#ifndef EXPULSIONS
#define EXPULSIONS 1  /* at most 2: there are two spares */
#endif
#ifndef ELECTIONS
#define ELECTIONS 0   /* 0 or 1; with 1, members also take the record lock */
#endif
#ifndef WRITEBACK
#define WRITEBACK 1   /* with 0, the page lives in memory and in the logs alone */
#endif
#ifndef NEWCOMER
#define NEWCOMER 0    /* with 1, member 0 has yet to write its token */
#endif

#define NOBODY 7
#define BIT(i) (1 << (i))
#define MAX(a, b) ((a) > (b) -> (a) : (b))
#define INCLUDES(set, part) (((set) & (part)) == (part))
#define EACH(i) for (i : 0 .. N - 1)

/*
 * A version of the page is the set of commits that it contains, a bit each. A
 * later version is a greater number, so a version is its own PageLSN.
 */
byte commits;           /* how many have begun */
byte before[COMMITS];   /* the version that each was made from */
byte authored[N];

/* What the outside world has been told. */
byte promised;          /* acknowledged, or declared committed */
byte denied;            /* declared lost */
byte promisedLocked;    /* acknowledged under the record lock */

/* The volume. Block 0 is the page's home, and blocks 1 and 2 are spares. */
#define HOME 0
#define BLOCKS 3
#define TORN 255
#define READ(b) (block[b] == TORN -> 0 : block[b])
#define SPARES MAX(READ(1), READ(2))
byte block[BLOCKS];
bool token[N];          /* the fence sector holds the member's token, not a mark */
byte logged;            /* commits that have reached a log */
byte truncated;         /* and that a checkpoint has dropped again */
typedef Batch { bool used; byte target; byte image };
Batch batch[N];         /* the double-write areas */
typedef Seal { byte attempt; byte end; bool settled };
Seal seal[N];           /* of each log: the one with the highest attempt */

/* The directory, which Raft replicates. */
mtype = { Live, Dead, Sealed, Free };
mtype slot[N] = Live;
byte reign, attempt, steward;
byte owner = NOBODY;
byte tenureVersion;     /* as the tenure began; an exile keeps it while nobody owns it */
typedef Exile { byte spare; byte held; byte threats; bool homing };
Exile exile;
#define PLACE (exile.homing -> HOME : exile.spare)

/* The soft state of each reign's leader. */
typedef Leader { byte holder = NOBODY; byte version; byte accounted; bool open };
Leader leader[ELECTIONS + 1];
typedef Grant { bool sent; byte reign; byte version };
Grant grant[N];         /* on its way to each member */

/* The members. */
mtype = { Without, Given, Owning, Frozen };
mtype = { Idle, Appended, Written, Staged, Checked, Writing };
mtype = { Marking, Surveying, Reading, Sealing, Confirming, Gathering, Escaping, Reporting };
typedef Member {
  bool claimed, serving, drained;
  byte session;                      /* the reign that it has reported to */
  bool locked;
  mtype tenure = Without;
  byte image, floor, place, former;
  bool dirty, adopted;
  byte redo, base;                   /* what recovery gathered of an adopted page */
  mtype committing = Idle;
  byte commit;
  mtype writing = Idle
};
Member member[N];
byte shipped;                        /* the last version sent to a peer; it may never arrive */

/* A recovery in a steward's hands. */
typedef Job {
  mtype step = Idle;
  byte attempt, dead, unmarked, unsealed, end;
  bool orphan;
  byte changes, image, threats, threatened
};
Job job[N];

hidden byte i, c, changes, image, newest, unwritten;

/* The commits that a reader of all logs finds: none behind a checkpoint or beyond a seal (F4). */
inline readLogs() {
  changes = logged & ~truncated;
  EACH(i) {
    if
    :: seal[i].attempt > 0 -> changes = changes & ~(authored[i] & ~seal[i].end)
    :: else
    fi
  }
}

/* Raises image to the newest in the double-write areas that still count. */
inline readBatches(sealedOnly) {
  EACH(i) {
    if
    :: batch[i].used && !seal[i].settled && (!sealedOnly || seal[i].attempt > 0) -> image = MAX(image, batch[i].image)
    :: else
    fi
  }
}

inline findNewest() {
  newest = image;
  for (c : 0 .. COMMITS - 1) {
    if
    :: changes & BIT(c) -> newest = MAX(newest, before[c] | BIT(c))
    :: else
    fi
  }
}

/* Redo applies a change only to its exact predecessor (L3). */
inline replay(target) {
  for (c : 0 .. COMMITS - 1) {
    if
    :: (changes & BIT(c)) && before[c] == image && (image | BIT(c)) <= target -> image = image | BIT(c)
    :: else
    fi
  };
  assert(image >= target)
}

#define SOUND(version) (INCLUDES(version, promised) && (version & denied) == 0)

/* At any moment, a cold start would find all that was promised, from the volume alone (V1, F9). */
active proctype coldStart() {
  do
  :: d_step {
       readLogs();
       image = READ(HOME);
       /* A spare stands in for a torn home only if some double-write area explains the damage. */
       EACH(i) {
         if
         :: block[HOME] != TORN || slot[i] != Free && batch[i].used && batch[i].target == HOME -> image = MAX(image, SPARES)
         :: else
         fi
       };
       readBatches(false);
       findNewest();
       replay(newest);
       assert(SOUND(image))
     }
  od
}

#define ME member[n]
#define JOB job[n]
#define RUNS (!ME.drained)
/* A token can land on top of a mark. Only a renewal asked for afterwards shows that it did not. */
#ifdef NO_FIRST_RENEWAL
#define SERVES RUNS
#else
#define SERVES (RUNS && ME.serving)
#endif

/* These two forget what no longer matters, so that equal states look equal. */
inline dropJob() {
  JOB.step = Idle; JOB.attempt = 0; JOB.dead = 0; JOB.unmarked = 0; JOB.unsealed = 0; JOB.end = 0;
  JOB.orphan = false; JOB.changes = 0; JOB.image = 0; JOB.threats = 0; JOB.threatened = 0
}

inline dropPage(m) {
  member[m].tenure = Without; member[m].dirty = false; member[m].place = 0; member[m].former = 0; member[m].floor = 0;
  member[m].adopted = false; member[m].redo = 0; member[m].base = 0;
  member[m].image = (member[m].locked -> member[m].image : 0)
}

#define LEARN(r, v) leader[r].version = (ELECTIONS -> MAX(leader[r].version, v) : 0)

inline beginOwning(version) {
  ME.image = version;
  ME.tenure = Owning;
  ME.floor = 0; ME.former = 0; ME.adopted = false; ME.redo = 0; ME.base = 0;
  assert(slot[n] != Live || SOUND(ME.image))
}

#ifdef NO_FENCE_READ
#define MAY_ACKNOWLEDGE true
#else
#define MAY_ACKNOWLEDGE token[n]
#endif
#ifdef NO_LOG_FORCE
#define MAY_HAND_OVER true
#else
#define MAY_HAND_OVER (ME.committing == Idle)
#endif
#ifdef NO_REIGN_CHECK
#define CURRENT(g) true
#else
#define CURRENT(g) (g.reign == ME.session)
#endif

/* What a Clean request waits for: no owner, or one with nothing to write (L3). */
#define CLEAN (owner == NOBODY || member[owner].tenure == Owning && !member[owner].dirty && slot[owner] == Live)

proctype node(byte n) {
  do
  /* Joining. */
  :: d_step { RUNS && !ME.claimed -> token[n] = true; ME.claimed = true }
  :: d_step { RUNS && ME.claimed && !ME.serving && slot[n] == Live -> ME.serving = true }

  /* The record lock. Once a member's slot is sealed, its lease has been outwaited (F8). */
  :: d_step {
       RUNS && grant[n].sent ->
       if
       :: CURRENT(grant[n]) && slot[n] != Sealed && slot[n] != Free ->
          EACH(i) { assert(!member[i].locked || slot[i] == Sealed || slot[i] == Free) };
          assert(INCLUDES(grant[n].version, promisedLocked));
          ME.locked = true
       :: else
       fi;
       grant[n].sent = false; grant[n].reign = 0; grant[n].version = 0
     }
  :: d_step {
       RUNS && ME.locked && ME.committing == Idle ->
       ME.locked = false;
       if
       :: leader[ME.session].holder == n && slot[n] == Live ->
          leader[ME.session].holder = NOBODY;
          LEARN(ME.session, ME.image)
       :: else
       fi
     }

  /* The report to a new leader (C3). */
  :: d_step {
       RUNS && ME.session < reign && slot[n] == Live ->
       ME.session = reign;
       leader[reign].accounted = leader[reign].accounted | BIT(n);
       LEARN(reign, ME.image & ~ME.commit);
       leader[reign].holder = (ME.locked -> n : leader[reign].holder);
       if
       :: leader[reign].accounted == leader[0].accounted -> leader[0].holder = NOBODY; leader[0].version = 0; leader[0].open = false
       :: else
       fi
     }

  /* A new owner gets the page from the sender, or rebuilds it (C4). */
  :: d_step { RUNS && ME.tenure == Given && !ME.adopted && ME.dirty && shipped >= ME.floor -> beginOwning(shipped) }
  :: d_step {
       RUNS && ME.tenure == Given && slot[n] == Live ->
       image = MAX(READ(ME.place), READ(ME.former));
       if
       :: ME.adopted -> changes = ME.redo; image = MAX(image, ME.base)
       :: !ME.adopted && ME.dirty -> readLogs(); readBatches(true); image = MAX(image, MAX(READ(HOME), SPARES))
       :: else -> changes = 0; assert(block[ME.place] != TORN)
       fi;
       replay(ME.floor);
       beginOwning(image)
     }

  /* A commit: to the record under the lock if the member holds it, else to a record of its own (F1). */
  :: d_step {
       SERVES && ME.tenure == Owning && ME.committing == Idle && commits < COMMITS ->
       before[commits] = ME.image;
       ME.commit = BIT(commits);
       commits++;
       authored[n] = authored[n] | ME.commit;
       ME.image = ME.image | ME.commit;
       ME.dirty = true;
       ME.committing = Appended
     }
  :: d_step { RUNS && ME.committing == Appended -> logged = logged | ME.commit; ME.committing = Written }
  :: d_step {
       RUNS && ME.committing == Written && MAY_ACKNOWLEDGE ->
       assert((ME.commit & denied) == 0);
       promised = promised | ME.commit;
       promisedLocked = promisedLocked | (ME.locked -> ME.commit : 0);
       ME.committing = Idle; ME.commit = 0
     }

  /* Write-back: the double-write area, the fence, and then the block, which tears meanwhile (F2). */
  :: d_step {
       WRITEBACK && RUNS && ME.tenure == Owning && ME.dirty && ME.committing == Idle && ME.writing == Idle ->
       batch[n].used = true; batch[n].target = ME.place; batch[n].image = ME.image;
       ME.writing = Staged
     }
  :: d_step { RUNS && ME.writing == Staged && token[n] -> ME.writing = Checked }
  :: d_step {
       RUNS && ME.writing == Checked ->
       assert(batch[n].target == HOME || (exile.held & BIT(batch[n].target))); /* or it is another page's */
       block[batch[n].target] = TORN;
       ME.writing = Writing
     }
  :: d_step {
       RUNS && ME.writing == Writing ->
       block[batch[n].target] = batch[n].image;
       ME.dirty = ME.image != batch[n].image;
       ME.writing = Idle
     }
  :: d_step { /* a checkpoint */
       RUNS && (authored[n] & promised & ~truncated) && CLEAN -> truncated = truncated | (authored[n] & promised)
     }

  /* The owner freezes the page and sends it (C2, C4). */
  :: d_step {
       RUNS && slot[n] == Live && ME.tenure == Owning && ME.writing == Idle && MAY_HAND_OVER ->
       ME.tenure = Frozen;
       shipped = (ME.dirty -> ME.image : 0)
     }

  /* An expelled process ends, perhaps in the middle of a write. */
  :: d_step {
       RUNS && slot[n] != Live ->
       ME.drained = true;
       ME.claimed = false; ME.serving = false; ME.session = 0; ME.locked = false;
       ME.committing = Idle; ME.commit = 0; ME.writing = Idle;
       dropPage(n); dropJob()
     }
  od
}

#define FIRST(set) ((set) & 1 -> 0 : ((set) & 2 -> 1 : 2))

inline give(to, version, isDirty) {
  owner = to;
  tenureVersion = version;
  member[to].tenure = Given; member[to].image = 0; member[to].floor = version; member[to].dirty = isDirty;
  member[to].place = PLACE; member[to].former = exile.spare
}

/* The steward's part (F3, F4, F6), and the entry that ends a recovery. */
proctype recovery(byte n) {
  do
  :: d_step {
       SERVES && steward == n && slot[n] == Live && ME.session == reign && JOB.step == Idle && attempt > 0 &&
       (slot[0] == Dead || slot[1] == Dead || slot[N - 1] == Dead) ->
       EACH(i) { JOB.dead = JOB.dead | (slot[i] == Dead -> BIT(i) : 0) };
       JOB.attempt = attempt; JOB.unmarked = JOB.dead; JOB.unsealed = JOB.dead;
       JOB.orphan = owner != NOBODY && slot[owner] == Dead;
       JOB.step = Marking
     }
  :: d_step {
       RUNS && JOB.step == Marking ->
       token[FIRST(JOB.unmarked)] = false;
       JOB.unmarked = JOB.unmarked & (JOB.unmarked - 1);
       JOB.step = (JOB.unmarked -> Marking : Surveying)
     }
  :: d_step { /* adopt the seals that are there */
       RUNS && JOB.step == Surveying ->
       EACH(i) {
         if
         :: (JOB.dead & BIT(i)) && seal[i].attempt > 0 -> JOB.end = JOB.end | seal[i].end; JOB.unsealed = JOB.unsealed & ~BIT(i)
         :: else
         fi
       };
       JOB.step = Reading
     }
  :: d_step { /* find the ends of the other logs */
       RUNS && JOB.step == Reading ->
       EACH(i) { JOB.end = JOB.end | (JOB.unsealed & BIT(i) -> logged & authored[i] : 0) };
       JOB.unsealed = 0;
       JOB.step = Sealing
     }
  :: d_step {
       RUNS && JOB.step == Sealing ->
       EACH(i) {
         if
#ifdef NO_SEAL_ORDER
         :: JOB.dead & BIT(i) ->
#else
         :: (JOB.dead & BIT(i)) && JOB.attempt > seal[i].attempt ->
#endif
            seal[i].attempt = JOB.attempt; seal[i].end = JOB.end & authored[i]
         :: else
         fi
       };
       JOB.step = Confirming
     }
  :: d_step { RUNS && JOB.step == Confirming && token[n] -> JOB.step = (JOB.orphan -> Gathering : Reporting) }
  :: d_step { RUNS && JOB.step == Gathering -> readLogs(); JOB.changes = changes; JOB.step = Escaping }
  :: d_step { /* read the double-write areas, for images and for the blocks that the dead can still hit */
       RUNS && JOB.step == Escaping ->
       image = 0;
       readBatches(true);
#ifndef NO_RELOCATION
       EACH(i) {
         if
         :: (JOB.dead & BIT(i)) && batch[i].used && !member[i].drained ->
            JOB.threats = JOB.threats | BIT(i); JOB.threatened = JOB.threatened | BIT(batch[i].target)
         :: (JOB.dead & BIT(i)) && batch[i].used && member[i].drained && exile.spare -> JOB.threats = JOB.threats | BIT(i)
         :: else
         fi
       };
#endif
       for (i : 0 .. BLOCKS - 1) {
         image = MAX(image, (exile.held & BIT(i) || i == HOME && (JOB.threats || exile.spare) -> READ(i) : 0))
       };
       JOB.image = image;
       JOB.step = Reporting
     }
  :: d_step { JOB.step == Reporting && (JOB.attempt != attempt || slot[n] != Live) -> dropJob() }
  :: d_step { /* the entry: the steward adopts the orphan */
       JOB.step == Reporting && JOB.attempt == attempt && slot[n] == Live && ME.session == reign ->
       promised = promised | JOB.end;
       EACH(i) {
         if
         :: JOB.dead & BIT(i) ->
            slot[i] = Sealed;
            denied = denied | (authored[i] & ~JOB.end);
            leader[reign].holder = (leader[reign].holder == i -> NOBODY : leader[reign].holder)
         :: else
         fi
       };
       assert((promised & denied) == 0);
       exile.threats = exile.threats | JOB.threats;
       if
       :: JOB.threatened ->
          exile.homing = false;
          exile.held = exile.held | (JOB.threatened & ~BIT(HOME));
          if
          :: exile.spare == 0 || (JOB.threatened & BIT(exile.spare)) ->
             exile.spare = (exile.held & BIT(1) -> 2 : 1);
             exile.held = exile.held | BIT(exile.spare)
          :: else
          fi
       :: else
       fi;
       if
       :: JOB.orphan ->
          changes = JOB.changes; image = JOB.image;
          findNewest();
          LEARN(reign, MAX(newest, READ(PLACE)));
          if
          :: newest > 0 || exile.spare -> give(n, newest, true); ME.adopted = true; ME.redo = changes; ME.base = image
          :: else -> owner = NOBODY; tenureVersion = 0
          fi
       :: else
       fi;
       dropJob()
     }
  od
}

#define KNOWN(m) (slot[m] == Sealed || slot[m] == Free || (leader[reign].accounted & BIT(m)))
/* The leader grants nothing before all have reported (C3), nor on a dead member's page (F7). */
#define OPEN (KNOWN(0) && KNOWN(1) && KNOWN(N - 1) && (owner == NOBODY || slot[owner] == Live))
#define HARMLESS(m) (!(exile.threats & BIT(m)) || seal[m].settled && member[m].drained)
#define YIELDED (owner != NOBODY && member[owner].tenure == Frozen)

/* The entry that ends a tenure. It also turns an exile homeward, or ends the exile (F5). */
inline endTenure() {
  if
  :: owner != NOBODY ->
     image = member[owner].image; unwritten = member[owner].dirty;
     LEARN(reign, image);
     dropPage(owner)
  :: else -> image = tenureVersion; unwritten = false
  fi;
  owner = NOBODY;
  shipped = (unwritten -> shipped : 0);
  if
  :: exile.homing && !unwritten ->
     exile.spare = 0; exile.held = 0; exile.threats = 0; exile.homing = false;
     block[1] = TORN; block[2] = TORN /* other pages take the spares */
  :: else
  fi;
  tenureVersion = (exile.spare -> image : 0)
}

/* What the leader does, and Raft decides, about member n. */
proctype directory(byte n) {
  do
  :: d_step { /* a move to n */
       OPEN && slot[n] == Live && SERVES && (owner == NOBODY || YIELDED) ->
       endTenure();
       if
       :: exile.spare && HARMLESS(0) && HARMLESS(1) && HARMLESS(N - 1) -> exile.homing = true; unwritten = true
       :: else
       fi;
       give(n, image, unwritten)
     }
  :: d_step { OPEN && owner == n && YIELDED && !ME.dirty -> endTenure() }

#if ELECTIONS > 0
  :: d_step { /* a grant, by the leader that n listens to, deposed or not */
       slot[n] == Live && SERVES && !ME.locked && !grant[n].sent && leader[ME.session].holder == NOBODY &&
       (ME.session == reign -> OPEN : leader[ME.session].open) ->
       leader[ME.session].holder = n;
       grant[n].sent = true; grant[n].reign = ME.session; grant[n].version = leader[ME.session].version
     }
#endif

  :: d_step { /* an expulsion. The members are alike, so the first may as well be member 0. */
       slot[n] == Live && attempt < EXPULSIONS && (attempt > 0 || n == 0) ->
       slot[n] = Dead;
       attempt++;
       steward = (slot[1] == Live -> 1 : N - 1)
     }
  :: d_step { /* the sealed log is no longer needed */
       slot[n] == Sealed && !seal[n].settled && CLEAN ->
       seal[n].settled = true;
       truncated = truncated | (authored[n] & seal[n].end)
     }
  :: d_step { /* the quarantine ends, once the exile is home (F5) */
       slot[n] == Sealed && seal[n].settled && ME.drained && !(exile.threats & BIT(n)) -> slot[n] = Free
     }
  od
}

init {
  byte n;
  atomic {
    EACH(n) {
      if
      :: n >= NEWCOMER -> token[n] = true; ME.claimed = true; ME.serving = true
      :: else
      fi;
      leader[0].accounted = leader[0].accounted | BIT(n);
      run node(n); run recovery(n); run directory(n)
    };
    n = 0
  };
#if ELECTIONS > 0
  d_step { /* The old leader keeps its view. The new one starts from the directory and the disk (C8). */
    leader[0].open = OPEN;
    reign = 1;
    leader[1].version = MAX(tenureVersion, READ(PLACE))
  }
#endif
}

-- Every operation of the store, as one atomic script. ARGV is the format version,
-- the operation, and its arguments. Times are microseconds of Redis's own clock,
-- so that the clocks of replicas do not matter. An owner is 64 hex digits and an
-- id or key is a UUID's 36 characters, so joined ones cannot be mistaken.
--
-- go-redis sends a command again when its reply is lost. So every operation must
-- give the same answer, and change nothing more, when it runs twice.
local format, futures, results, keys, leases, ended, owned, usage, receipt = unpack(KEYS)

local stored = redis.call('GET', format)
if stored and stored ~= ARGV[1] then
  return redis.error_reply('ERR ' .. format .. ' says that the futures have format version ' .. stored ..
    ', and this program knows version ' .. ARGV[1])
end

local clock = redis.call('TIME')
local now = clock[1] * 1e6 + clock[2]
local forever = 100 * 365 * 86400e6
local sweepLimit = 1024 -- keeps one run short
local receiptSeconds = 600 -- longer than a client repeats a command

-- Over its maxmemory, Redis ends a script whose first write could take memory, but
-- lets it go on after one that removes something. So whatever must work in a full
-- Redis removes first: a lease, or the placeholder for a result up to this size,
-- which an error has room in.
local smallResult = 16384

-- A future is a MessagePack map: owner, and key if it has one. While pending it
-- has lease, age and perhaps overdue; once ended it has size and slot.
local function load(id)
  local packed = redis.call('HGET', futures, id)
  return packed and cmsgpack.unpack(packed)
end

local function save(id, f) redis.call('HSET', futures, id, cmsgpack.pack(f)) end

local function range(owner) return '[' .. owner, '(' .. owner .. '~' end

local function account(owner, size)
  for _, field in ipairs({owner, 'all'}) do
    if size ~= 0 and redis.call('HINCRBY', usage, field, size) == 0 then redis.call('HDEL', usage, field) end
  end
end

local function releaseKey(f)
  if f.key then redis.call('HDEL', keys, f.owner .. f.key) end
  f.key = nil
end

local function evict(id)
  local f = load(id)
  redis.call('ZREM', ended, id)
  if not f then return end
  releaseKey(f)
  account(f.owner, -f.size)
  redis.call('ZREM', owned, f.slot)
  redis.call('HDEL', futures, id)
  redis.call('HDEL', results, id)
end

-- retain ends a future whose result, of this size, is in place.
local function retain(id, f, size, age)
  -- A slot sorts by owner, then by time. Its sign tells whether there is a result.
  local slot = string.format('%s%017.0f%s%s', f.owner, now, size > 0 and '+' or '-', id)
  redis.call('ZREM', leases, id)
  save(id, {owner = f.owner, key = f.key, size = size, slot = slot})
  redis.call('ZADD', ended, now + (age > 0 and math.min(age, forever) or forever), id)
  redis.call('ZADD', owned, 0, slot)
  account(f.owner, size)
end

local function extend(id, f)
  redis.call('ZREM', leases, id)
  redis.call('ZADD', leases, now + f.lease / 2, id)
end

-- A lease runs out in two halves, the second from when the first is seen to have.
-- So after an outage of Redis, living replicas have time to renew theirs.
local function sweep()
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', leases, '-inf', now, 'LIMIT', 0, sweepLimit)) do
    local f = load(id)
    if not f then
      redis.call('ZREM', leases, id)
    elseif f.overdue then
      retain(id, f, redis.call('HSTRLEN', results, id), f.age)
    else
      f.overdue = true
      extend(id, f)
      save(id, f)
    end
  end
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', ended, '-inf', now, 'LIMIT', 0, sweepLimit)) do evict(id) end
end

local function over(count, maxCount, field, maxBytes)
  return count > 0 and (maxCount > 0 and count > maxCount or
    maxBytes > 0 and tonumber(redis.call('HGET', usage, field) or 0) > maxBytes)
end

local function trim(owner, count, bytes, ownerCount, ownerBytes)
  local from, to = range(owner)
  while over(redis.call('ZLEXCOUNT', owned, from, to), ownerCount, owner, ownerBytes) do
    local slot = redis.call('ZRANGEBYLEX', owned, from, to, 'LIMIT', 0, 1)[1]
    evict(slot:sub(-36))
    redis.call('ZREM', owned, slot) -- so that the loop ends even if someone has deleted a key
  end
  while over(redis.call('ZCARD', ended), count, 'all', bytes) do evict(redis.call('ZRANGE', ended, 0, 0)[1]) end
end

-- state returns a future.State: unknown, pending, ended or foreign, from 0.
local function state(owner, id)
  local f = load(id)
  if not f then return 0 end
  if f.owner ~= owner then return 3 end
  if not f.slot then return 1 end
  return f.size > 0 and 2 or 0
end

local ops = {}

function ops.check() return 1 end

function ops.create(owner, id, key, lease, age, abandoned)
  local existing = key ~= '' and redis.call('HGET', keys, owner .. key)
  if existing or load(id) then return existing or id end
  local f = {owner = owner, key = key ~= '' and key or nil, lease = tonumber(lease), age = tonumber(age)}
  redis.call('HSET', results, id, abandoned) -- hidden until the lease runs out
  if not stored then redis.call('SET', format, ARGV[1]) end
  if f.key then redis.call('HSET', keys, owner .. key, id) end
  save(id, f)
  extend(id, f)
  return id
end

function ops.find(owner, key) return redis.call('HGET', keys, owner .. key) end

function ops.renew(ids)
  local gone = {}
  for id in ids:gmatch('%S+') do
    local f = load(id)
    if not f or f.slot then
      gone[#gone + 1] = id
    else
      extend(id, f)
      if f.overdue then
        f.overdue = nil
        save(id, f)
      end
    end
  end
  return gone
end

-- The receipt is a key that only this call names. It tells a repeat that the first run
-- ended the future, of which nothing else may be left. The client deletes it.
function ops.complete(owner, id, result, release, age, count, bytes, ownerCount, ownerBytes)
  if state(owner, id) ~= 1 then return redis.call('GET', receipt) and 1 or 0 end
  local f = load(id)
  if #result <= smallResult then redis.call('HDEL', results, id) end
  if result ~= '' then redis.call('HSET', results, id, result) end
  redis.call('SET', receipt, 1, 'EX', receiptSeconds)
  if release == '1' then releaseKey(f) end
  if result == '' and not f.key then
    redis.call('HDEL', futures, id)
    redis.call('ZREM', leases, id)
    return 1
  end
  retain(id, f, #result, tonumber(age))
  trim(owner, tonumber(count), tonumber(bytes), tonumber(ownerCount), tonumber(ownerBytes))
  return 1
end

function ops.states(owner, ids)
  local states = {}
  for id in ids:gmatch('%S+') do states[#states + 1] = state(owner, id) end
  return states
end

function ops.list(owner)
  local ids = {}
  for _, slot in ipairs(redis.call('ZRANGEBYLEX', owned, range(owner))) do
    if slot:sub(-37, -37) == '+' then ids[#ids + 1] = slot:sub(-36) end
  end
  return ids
end

function ops.result(owner, id) return state(owner, id) == 2 and redis.call('HGET', results, id) end

-- A replica that has come to renew or complete is alive, however late it is.
local op = ARGV[2]
if op ~= 'renew' and op ~= 'complete' then sweep() end
return ops[op](unpack(ARGV, 3))

-- A point in a range: the network that each request came from. Addresses are 32-bit numbers.
CREATE TABLE networks (name TEXT, first_ip BIGINT, last_ip BIGINT) AS VALUES
  ('10.0.0.0/8',     167772160,  184549375),
  ('172.16.0.0/12',  2886729728, 2887778303),
  ('192.168.0.0/16', 3232235520, 3232301055);

-- A million addresses, scattered over the whole address space.
CREATE TABLE requests AS SELECT value * 2654435761 % 4294967296 AS ip FROM range(1000000);

SELECT coalesce(name, 'other') AS network, count(*) AS requests
FROM requests LEFT JOIN networks ON ip BETWEEN first_ip AND last_ip
GROUP BY name
ORDER BY requests DESC;

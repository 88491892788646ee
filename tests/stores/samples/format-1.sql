PRAGMA application_id = 1701997931;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE buckets (ledger INTEGER, path TEXT, span TEXT, packed BLOB NOT NULL,
    PRIMARY KEY (ledger, path, span));
INSERT INTO "buckets" VALUES(1,'acme/é%2F1','rolling:3600.0',X'00000014C13BDC410000000065CDBD410000000000005940000000000000F03FCDCC4CAAC13BDC410000000065CDBD410000000000005940000000000000F03F');
CREATE TABLE history (ledger INTEGER, number INTEGER, day INTEGER NOT NULL, entry TEXT NOT NULL,
    PRIMARY KEY (ledger, number)) WITHOUT ROWID;
INSERT INTO "history" VALUES(1,1,21929,'[1894708800.0,"reserve",[["acme/late"],"slow"],null,"006c2d7aa95161c70bea46f059d41ebf",250000000,0,1,0,null,null]');
INSERT INTO "history" VALUES(1,2,21929,'[1894708800.0,"reserve",[["acme/\u00e9%2F1"],"search"],"job-1","006c2d7aa95161c70bea46f059d41ec1",1000000000,0,1,0,null,null]');
INSERT INTO "history" VALUES(1,3,21929,'[1894708800.0,"commit",[["acme/\u00e9%2F1"],"search"],"job-1","006c2d7aa95161c70bea46f059d41ec1",500000000,100,1,0,null,null]');
INSERT INTO "history" VALUES(1,4,21929,'[1894708805.0,"expiry",[["acme/late"],"slow"],null,"006c2d7aa95161c70bea46f059d41ebf",250000000,0,1,1,null,null]');
INSERT INTO "history" VALUES(1,5,21929,'[1894709400.0,"reserve",[["acme/\u00e9%2F1"],"search"],"job-2","006c2d7aa95161c70bea46f059d41ec4",1000000000,0,1,0,null,null]');
INSERT INTO "history" VALUES(1,6,21929,'[1894709400.0,"commit",[["acme/\u00e9%2F1"],"search"],"job-2","006c2d7aa95161c70bea46f059d41ec4",500000000,100,1,0,null,null]');
INSERT INTO "history" VALUES(1,7,21929,'[1894710000.0,"reserve",[["acme/\u00e9%2F1"],"search"],"job-3","006c2d7aa95161c70bea46f059d41ec7",1000000000,0,1,0,null,null]');
INSERT INTO "history" VALUES(1,8,21929,'[1894710000.0,"commit",[["acme/\u00e9%2F1"],"search"],"job-3","006c2d7aa95161c70bea46f059d41ec7",500000000,100,1,0,null,null]');
INSERT INTO "history" VALUES(1,9,21929,'[1894710600.0,"reserve",[["acme/\u00e9%2F1"],null],null,"006c2d7aa95161c70bea46f059d41eca",125000000,0,1,0,null,null]');
INSERT INTO "history" VALUES(1,10,21929,'[1894710600.0,"freeze",[["acme/stopped"],null],null,null,0,0,0,0,null,null]');
INSERT INTO "history" VALUES(1,11,21929,'[1894710600.0,"grant",[["acme"],null],null,null,10000000000,0,0,0,null,null]');
CREATE TABLE holds (ledger INTEGER, id TEXT, queue INTEGER NOT NULL, place REAL NOT NULL,
    at REAL NOT NULL, record TEXT NOT NULL, PRIMARY KEY (ledger, id)) WITHOUT ROWID;
INSERT INTO "holds" VALUES(1,'006c2d7aa95161c70bea46f059d41ebf',2,1894709400.0,1894708800.0,'["expired",1894708800.0,1,0,0,0]
[250000000,0,1,5.0,null]
[["acme/late"],"slow"]
[[["acme","100000000000 -1 -1 month:Europe/Paris;-1 1000 -1 all","2000000000 -1 -1 rolling:3600.0"],["acme/late",null,null]]]');
INSERT INTO "holds" VALUES(1,'006c2d7aa95161c70bea46f059d41ec1',1,3.0,1894708800.0,'["committed",1894708800.0,0,500000000,100,1]
[1000000000,0,1,900.0,"job-1"]
[["acme/\u00e9%2F1"],"search"]
[[["acme","100000000000 -1 -1 month:Europe/Paris;-1 1000 -1 all","2000000000 -1 -1 rolling:3600.0"],["acme/\u00e9%2F1",null,null]]]');
INSERT INTO "holds" VALUES(1,'006c2d7aa95161c70bea46f059d41ec4',1,6.0,1894709400.0,'["committed",1894709400.0,0,500000000,100,1]
[1000000000,0,1,900.0,"job-2"]
[["acme/\u00e9%2F1"],"search"]
[[["acme","100000000000 -1 -1 month:Europe/Paris;-1 1000 -1 all","2000000000 -1 -1 rolling:3600.0"],["acme/\u00e9%2F1",null,null]]]');
INSERT INTO "holds" VALUES(1,'006c2d7aa95161c70bea46f059d41ec7',1,8.0,1894710000.0,'["committed",1894710000.0,0,500000000,100,1]
[1000000000,0,1,900.0,"job-3"]
[["acme/\u00e9%2F1"],"search"]
[[["acme","100000000000 -1 -1 month:Europe/Paris;-1 1000 -1 all","2000000000 -1 -1 rolling:3600.0"],["acme/\u00e9%2F1",null,null]]]');
INSERT INTO "holds" VALUES(1,'006c2d7aa95161c70bea46f059d41eca',0,1894711500.0,1894710600.0,'["held",1894710600.0,0,0,0,0]
[125000000,0,1,900.0,null]
[["acme/\u00e9%2F1"],null]
[[["acme","100000000000 -1 -1 month:Europe/Paris;-1 1000 -1 all","2000000000 -1 -1 rolling:3600.0"],["acme/\u00e9%2F1",null,null]]]');
CREATE TABLE keys (ledger INTEGER, name TEXT, hold TEXT NOT NULL, until REAL NOT NULL,
    PRIMARY KEY (ledger, name)) WITHOUT ROWID;
INSERT INTO "keys" VALUES(1,'acme/é%2F1//job-1','006c2d7aa95161c70bea46f059d41ec1',1894795200.0);
INSERT INTO "keys" VALUES(1,'acme/é%2F1//job-2','006c2d7aa95161c70bea46f059d41ec4',1894795800.0);
INSERT INTO "keys" VALUES(1,'acme/é%2F1//job-3','006c2d7aa95161c70bea46f059d41ec7',1894796400.0);
CREATE TABLE ledgers (root TEXT PRIMARY KEY, ledger INTEGER NOT NULL, head TEXT NOT NULL)
    WITHOUT ROWID;
INSERT INTO "ledgers" VALUES('acme',1,'["earmark",1,1894710600.0,1894711500.0,1,1894708800.0,-1e+300,11,21836,100000,93]');
CREATE TABLE reviews (ledger INTEGER, due REAL, path TEXT, PRIMARY KEY (ledger, due, path))
    WITHOUT ROWID;
INSERT INTO "reviews" VALUES(1,1894712400.0,'acme/é%2F1');
INSERT INTO "reviews" VALUES(1,1894712407.2,'acme/late');
CREATE TABLE scopes (ledger INTEGER, path TEXT, state TEXT NOT NULL, PRIMARY KEY (ledger, path))
    WITHOUT ROWID;
INSERT INTO "scopes" VALUES(1,'acme','["100000000000 -1 -1 month:Europe/Paris;-1 1000 -1 all","2000000000 -1 -1 rolling:3600.0",0,1,1e+300,0,1894708800.0,1894710000.0,125000000,0,1,[["all",0,1750000000,300,4,[[1e+300,10000000000]],[["1:1000:0.01",1,10]]],["month:Europe/Paris",0,1750000000,300,4,[[1896130800.0,10000000000]],[["0:100000000000:0.01",0,1100000000]],1893452400.0,1896130800.0]]]');
INSERT INTO "scopes" VALUES(1,'acme/late','[null,null,0,0,1894712407.2,0,1894708800.0,1894708805.0,0,0,0,[["all",0,250000000,0,1,[],[]],["rolling:3600.0",0,250000000,0,1,[],[],0,1894712407.2,250000000,0,1]]]');
INSERT INTO "scopes" VALUES(1,'acme/stopped','[null,null,1,0,1e+300,0,1894710600.0,1894710600.0,0,0,0,[["all",1,0,0,0,[],[]],["rolling:3600.0",1,0,0,0,[],[],0,0.0,0,0,0]]]');
INSERT INTO "scopes" VALUES(1,'acme/é%2F1','[null,null,0,0,1894712400.0,0,1894708800.0,1894710000.0,125000000,0,1,[["all",0,1500000000,300,3,[],[]],["rolling:3600.0",0,1500000000,300,3,[],[],1894712400.0,1894713602.4,500000000,100,1]]]');
CREATE TABLE totals (ledger INTEGER, day INTEGER, payer TEXT, usd INTEGER, tokens INTEGER,
    calls INTEGER, estimated INTEGER, PRIMARY KEY (ledger, day, payer)) WITHOUT ROWID;
INSERT INTO "totals" VALUES(1,21929,'[["acme/\u00e9%2F1"],"search"]',1500000000,300,3,0);
INSERT INTO "totals" VALUES(1,21929,'[["acme/late"],"slow"]',250000000,0,1,250000000);
CREATE INDEX holds_in_order ON holds (ledger, queue, place);
CREATE INDEX keys_in_order ON keys (ledger, until)
;
COMMIT;
